"""``python -m torchcp_noise`` is the ``torchcp-noise`` command."""

from torchcp_noise_cli import main

if __name__ == "__main__":
    raise SystemExit(main())
