"""`python -m radar_jax` is the `radar-jax` command."""

from radar_jax._command import main

if __name__ == "__main__":
    raise SystemExit(main())
