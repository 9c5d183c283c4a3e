"""`python -m radar_jax` is the `radar-jax` command."""

from radar_jax._command import run

if __name__ == "__main__":
    run()
