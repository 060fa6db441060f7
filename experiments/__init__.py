"""The paper of Shi, Pan, Ban and Chen reproduced, and studies that go beyond it."""
