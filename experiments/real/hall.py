"""Room acoustics, by pyroomacoustics: the clarity of speech at a seat in a rectangular hall.

Clarity is the energy of the first 50 ms over the rest, in decibels. The levels differ in how many
reflections they follow, so the cheap one misses the tail of a lively room.
"""

import numpy as np
import pyroomacoustics as pra

INPUTS = {
    "length": (8, 25),
    "width": (5, 14),
    "height": (3, 8),
    "walls": (0.08, 0.4),
    "ceiling": (0.1, 0.8),
    "floor": (0.1, 0.6),
    "seat": (0.3, 0.9),
}
LEVELS = (6, 24)
COSTS = (1, 5)
TOP_RUNS = 30
OUTPUT = "clarity"

RATE, EARLY = 8000, 0.05


def solve(reflections, x):
    length, width, height, walls, ceiling, floor, seat = map(float, x)
    sides = dict.fromkeys(("east", "west", "north", "south"), walls)
    materials = pra.make_materials(ceiling=ceiling, floor=floor, **sides)
    room = pra.ShoeBox([length, width, height], RATE, materials=materials, max_order=reflections)
    room.add_source([1.5, 0.45 * width, 1.7])
    room.add_microphone([seat * length, 0.3 * width, 1.2])
    room.compute_rir()
    energy = room.rir[0][0] ** 2
    split = np.argmax(energy > 0.2 * energy.max()) + int(EARLY * RATE)
    return {"clarity": 10 * np.log10(energy[:split].sum() / energy[split:].sum())}
