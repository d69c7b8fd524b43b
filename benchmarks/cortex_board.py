"""C code in a closed loop on an emulated Cortex-M4F, with a count of each step's instructions.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. QEMU's clock
advances by a fixed time for each instruction, so a timer of the board counts them. A real
processor needs more cycles than instructions: most loads take 2, and a division 14.
"""

import contextlib
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import lfrzoo as lz

FLAGS = "-O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
QEMU = (
    "qemu-system-arm -M mps2-an386 -display none -serial null -monitor none -semihosting "
    "-icount shift=6,sleep=off -kernel"
)
# The timer runs at 25 MHz, and an instruction takes 2⁶ ns.
TICKS = 1.6

FIRMWARE = """
void control(const float *in, float *out);
extern void _start(void);
static volatile unsigned *const timer = (unsigned *)0x40000000;

static int host(int call, int a, const void *b, int c)
{
    int block[] = {a, (int)b, c};
    register int r0 __asm__("r0") = call;
    register int *r1 __asm__("r1") = block;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}
static void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20; /* Switches the FPU on. */
    __asm__ volatile("dsb; isb");
    _start();
}
__attribute__((section(".vectors"), used))
static void *const vectors[] = {(void *)0x20400000, reset};

int main(void)
{
    enum { OPEN = 1, WRITE = 5, READ = 6 };
    static float in[INPUTS];
    static struct { unsigned ticks; float values[OUTPUTS]; } out;
    int source = host(OPEN, (int)"/dev/stdin", (void *)1, 10);
    int sink = host(OPEN, (int)"/dev/stdout", (void *)5, 11);
    timer[2] = ~0u;
    timer[0] = 1;
    while (host(READ, source, in, sizeof in) == 0) {
        unsigned before = timer[1];
        control(in, out.values);
        out.ticks = before - timer[1];
        host(WRITE, sink, &out, sizeof out);
    }
    return 0;
}
"""

# The first call starts the controller, with u in the place of the reference.
LOOP = """
#include "loop.h"
static loop_state state;
static int started;
void control(const float *in, float *out)
{
    const float *y = in, *d = y + LOOP_NY, *reference = d + LOOP_ND;
    if (started)
        loop_step(&state, reference, y, d, out);
    else
        loop_init(&state, reference, y, d);
    started = 1;
    out[LOOP_NU] = sizeof state;
}
"""


class Board:
    """Runs `void control(const float *in, float *out)` of these sources, once for each call."""

    def __init__(self, folder: Path, sources: list, inputs: int, outputs: int, options=()):
        (folder / "firmware.c").write_text(FIRMWARE)
        link = "--specs=rdimon.specs -Wl,--section-start=.vectors=0 firmware.c -o firmware.elf"
        sizes = f"-DINPUTS={inputs} -DOUTPUTS={outputs}"
        command = ["arm-none-eabi-gcc", *f"{FLAGS} {sizes} {link}".split(), *sources, *options]
        subprocess.run([*command, "-lm"], cwd=folder, check=True)
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.process = subprocess.Popen([*QEMU.split(), "firmware.elf"], cwd=folder, **pipes)
        self.inputs, self.layout, self.counts = inputs, struct.Struct(f"<I{outputs}f"), []

    def __call__(self, *values) -> np.ndarray:
        given = np.hstack([np.ravel(value) for value in values])
        self.process.stdin.write(
            np.pad(given, (0, self.inputs - len(given))).astype("<f4").tobytes()
        )
        ticks, *out = self.layout.unpack(self.process.stdout.read(self.layout.size))
        self.counts.append(round(ticks / TICKS))
        return np.array(out)

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        self.process.kill()
        self.process.communicate()


@contextlib.contextmanager
def on_board(controller, u, y, d=()):
    """A started controller in single precision: `step(reference, y, d) -> u`, and its board."""
    nu, ny, nd = (len(getattr(controller.scaling, group)) for group in "uyd")
    inputs = ny + nd + max(nu, int(np.prod(controller.reference_shape)))
    with tempfile.TemporaryDirectory() as name:
        lz.export(controller, (folder := Path(name)) / "loop.c", precision="single")
        (folder / "control.c").write_text(LOOP)
        with Board(folder, ["control.c", "loop.c"], inputs, nu + 1) as board:
            board.state_bytes = int(board(y, d, u)[-1])
            board.counts.clear()
            yield lambda reference, y, d=(): board(y, d, reference)[:nu], board
