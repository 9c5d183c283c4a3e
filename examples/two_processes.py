"""Shard one run over two processes, end one of them, and resume from the Orbax checkpoint.

All traffic stays on loopback. JAX's CPU collectives listen on the address of the host's name, and
have no setting for it, so on Linux this runs in a network namespace that has nothing else.
"""

import argparse
import fcntl
import ipaddress
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import radar_jax

DIM, BATCH, ROUNDS, STEPS_PER_ROUND, TIME_LIMIT = 2_000, 16, 4, 50, 180
ISOLATE = ["unshare", "--user", "--map-root-user", "--net", "--uts"]


def work(rank: int, port: int, folder: Path, stall_after: int | None) -> None:
    """One process of the pair. Each holds half of the parameters and of the state."""
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("features",), axis_types=(AxisType.Auto,))
    problem = radar_jax.problems.regression(jax.random.key(0), dim=DIM, batch_size=BATCH)
    optimizer = radar_jax.auto_radar()

    def start() -> radar_jax.RunState:
        params = jnp.zeros(DIM)
        return radar_jax.RunState(params, optimizer.init(params), jnp.int32(0))

    def advance(state: radar_jax.RunState) -> radar_jax.RunState:
        options = {"loss": problem.loss, "sampler": problem.sample}
        return radar_jax.run(optimizer, state, jax.random.key(1), STEPS_PER_ROUND, **options).state

    def placed(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        spec = PartitionSpec("features") if leaf.ndim else PartitionSpec()
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=NamedSharding(mesh, spec))

    layout = jax.tree.map(placed, jax.eval_shape(start))
    shardings = jax.tree.map(lambda leaf: leaf.sharding, layout)
    begin, go_on = (jax.jit(function, out_shardings=shardings) for function in (start, advance))

    with ocp.CheckpointManager(folder / "checkpoints") as manager:
        done = manager.latest_step() or 0
        state = manager.restore(done, args=ocp.args.StandardRestore(layout)) if done else begin()
        if done and rank == 0:
            print(f"resuming after round {done}", flush=True)
        for number in range(done + 1, ROUNDS + 1):
            state = go_on(state)
            manager.save(number, args=ocp.args.StandardSave(state))
            manager.wait_until_finished()
            if number == stall_after:
                (folder / f"stalled{rank}").touch()
                time.sleep(TIME_LIMIT)

    whole = NamedSharding(mesh, PartitionSpec())
    estimate = jax.jit(radar_jax.eval_params, out_shardings=whole)(state.opt_state, state.params)
    if rank == 0:
        np.save(folder / "estimate.npy", estimate)
        print(f"squared error {problem.error(np.asarray(estimate)):.4f}", flush=True)


def launch(folder: Path, *, interrupt: bool = False) -> None:
    folder.mkdir(exist_ok=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, "--port", str(port), "--folder", str(folder)]
    command += ["--stall-after", "2"] * interrupt
    env = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    pair = [subprocess.Popen([*command, "--rank", str(rank)], env=env) for rank in range(2)]
    deadline = time.monotonic() + TIME_LIMIT
    try:
        while any(process.poll() is None for process in pair):
            if any(process.poll() for process in pair) or time.monotonic() > deadline:
                break
            if interrupt and len(list(folder.glob("stalled*"))) == 2:
                pair[1].kill()
                print("ended process 1 after round 2", flush=True)
                return
            time.sleep(0.1)
        if any(process.poll() != 0 for process in pair):
            sys.exit("A worker failed or timed out.")
    finally:
        for process in pair:  # a survivor cannot go on alone
            process.kill()
            process.wait()


def confine_to_loopback(is_isolated: bool) -> None:
    if is_isolated:
        socket.sethostname("localhost")
        set_interface_flags, up = 0x8914, 0x1
        with socket.socket() as handle:
            fcntl.ioctl(handle, set_interface_flags, struct.pack("16sH22x", b"lo", up))
    elif (
        shutil.which("unshare") and subprocess.run([*ISOLATE, "true"], check=False).returncode == 0
    ):
        os.execvp("unshare", [*ISOLATE, sys.executable, __file__, "--isolated"])
    addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        sys.exit(
            "Cannot keep the collectives on loopback: this needs `unshare` and user namespaces."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for internal in ("--rank", "--port", "--stall-after"):
        parser.add_argument(internal, type=int, help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.rank is not None:
        work(args.rank, args.port, args.folder, args.stall_after)
        return
    confine_to_loopback(args.isolated)
    with tempfile.TemporaryDirectory() as scratch:
        straight, broken = Path(scratch, "straight"), Path(scratch, "broken")
        launch(straight)
        launch(broken, interrupt=True)
        launch(broken)
        if not np.array_equal(*(np.load(run / "estimate.npy") for run in (straight, broken))):
            sys.exit("The resumed run differs from the uninterrupted one.")
    print("the resumed run matches the uninterrupted one bit for bit")


if __name__ == "__main__":
    main()
