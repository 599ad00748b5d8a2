"""`python -m benchmarks.cortex` prints what exported shields need on Cortex-M4 and M7, under QEMU.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, or the like.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import Status

PROCESSORS = {  # the board, and the floating-point unit
    "m4": ("mps2-an386", "fpv4-sp-d16"),
    "m7": ("mps2-an500", "fpv5-d16"),
}
INSTALLED = all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))

_TICK, _SHIFT = 40, 5  # The boards' timer ticks every 40 ns, and QEMU makes each instruction take 2⁵ ns.
_SHIELDS = [
    ("ShieldedDoubleIntegrator-v1", 2),
    ("ShieldedQuad-v1", 2),
    ("ShieldedCrazyflie-v1", 2),
    ("ShieldedCrazyflie-v1", "predictive"),
]


class Run(NamedTuple):
    """One self-test. Sizes are in bytes."""

    failed: int  # the number of the first step that differs from Python's, or 0
    difference: float  # the largest of any input
    flash: int  # the shield's code and constants, without libm
    state: int
    work: int
    stack: int
    statuses: np.ndarray  # of each step
    instructions: np.ndarray  # of each step's `observe` and `filter`


def run(folder: Path, processor: str) -> Run:
    """Build the export named "guard" in a folder, and run its self-test."""
    board, unit = PROCESSORS[processor]

    def call(*command: str | Path) -> str:
        return subprocess.run(
            command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True, timeout=600
        ).stdout

    gcc = [
        "arm-none-eabi-gcc",
        f"-mcpu=cortex-{processor}",
        f"-mfpu={unit}",
        "-mfloat-abi=hard",
        "-std=c99",
        "-O2",
    ]
    call(*gcc, "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "guard.c", "-o", f"{processor}.o")
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm"]
    call(
        *gcc, "-I.", Path(__file__).with_name("board.c"), f"{processor}.o", *linking, "-o", f"{processor}.elf"
    )
    flash = int(call("arm-none-eabi-size", f"{processor}.o").splitlines()[1].split()[0])
    options = [
        "-display",
        "none",
        "-serial",
        "none",
        "-monitor",
        "none",
        "-semihosting",
        "-icount",
        f"shift={_SHIFT}",
    ]
    first, *steps = call("qemu-system-arm", "-M", board, *options, "-kernel", f"{processor}.elf").splitlines()
    failed, difference, stack, state, work = first.split()
    statuses, ticks = np.array([line.split() for line in steps], int).reshape(-1, 2).T
    sizes = flash, int(state), int(work), int(stack)
    return Run(int(failed), float(difference), *sizes, statuses, ticks * _TICK // 2**_SHIFT)


def main() -> None:
    print("| Shield | Core | Flash, state, work, stack (kB) | Median | Worst | Difference |")
    print("|---|---|---|---|---|---|")
    for name, approach in _SHIELDS:
        with tempfile.TemporaryDirectory() as folder, gym.make(name, approach=approach) as env:
            env.get_wrapper_attr("shield").export(folder)
            for processor in PROCESSORS:
                found = run(Path(folder), processor)
                sizes = ", ".join(
                    f"{size / 1e3:.1f}" for size in (found.flash, found.state, found.work, found.stack)
                )
                usual = np.median(found.instructions[found.statuses == Status.CERTIFIED])
                figures = f"{usual:,.0f} | {found.instructions.max():,}"
                outcome = f"step {found.failed} FAILED" if found.failed else f"{found.difference:.0e}"
                print(f"| `{name}`, {approach} | {processor} | {sizes} | {figures} | {outcome} |", flush=True)


if __name__ == "__main__":
    main()
