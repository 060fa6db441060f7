<?xml version="1.0" encoding="utf-8"?>
<!-- A small arm. Its wrist is light and well damped, and so stiff. Größe: 0.7 m -->
<robot name="arm">
  <link name="base"/>
  <link name="column">
    <inertial>
      <origin xyz="0 0.02 0.1"/>
      <mass value="3"/>
      <inertia ixx="0.02" iyy="0.02" izz="0.01" ixy="0" ixz="0" iyz="0.001"/>
    </inertial>
    <visual><geometry><mesh filename="package://arm/missing.stl"/></geometry></visual>
  </link>
  <link name="boom">
    <inertial>
      <origin xyz="0.2 0 0" rpy="0 0.1 0"/>
      <mass value="2"/>
      <inertia ixx="0.002" iyy="0.03" izz="0.03" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="hand">
    <inertial>
      <origin xyz="0.01 0.01 0"/>
      <mass value="0.3"/>
      <inertia ixx="0.0001" iyy="0.0002" izz="0.0002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="tip"/>
  <joint name="waist" type="revolute">
    <parent link="base"/>
    <child link="column"/>
    <axis xyz="0 0 1"/>
    <limit effort="20" velocity="2" lower="-3" upper="3"/>
    <dynamics damping="0.5" friction="0.4"/>
  </joint>
  <joint name="shoulder" type="revolute">
    <parent link="column"/>
    <child link="boom"/>
    <origin xyz="0 0 0.3"/>
    <axis xyz="0 1 0"/>
    <limit effort="15" velocity="3" lower="-2" upper="1"/>
    <dynamics damping="0.5" friction="0.3"/>
  </joint>
  <joint name="wrist" type="continuous">
    <parent link="boom"/>
    <child link="hand"/>
    <origin xyz="0.4 0 0"/>
    <limit effort="2" velocity="6"/>
    <dynamics damping="0.2"/>
  </joint>
  <joint name="flange" type="fixed">
    <parent link="hand"/>
    <child link="tip"/>
    <origin xyz="0.05 0 0"/>
  </joint>
</robot>
