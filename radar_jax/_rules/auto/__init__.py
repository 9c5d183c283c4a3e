"""The tuning-free rule behind `auto_radar`. `docs/auto_radar.md` states it as equations."""
