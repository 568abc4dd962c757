"""The real node code on simulated boards, radios, batteries and disks, in virtual time."""
