"""``python -m bids_fnorm`` is ``bids-fnorm``."""

from bids_fnorm.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
