"""Quantum control, by QuTiP: how often a shaped pulse fails to flip a transmon qubit.

The cheap level has three states and no decay. The top one has five, and a master equation.
"""

import numpy as np
import qutip

INPUTS = {
    "duration": (8, 30),  # ns
    "area": (0.85, 1.15),
    "drag": (0, 1.5),
    "detuning": (-0.03, 0.03),  # rad/ns
    "anharmonicity": (1.1, 2.2),
    "lifetime": {"low": 1e3, "high": 3e4, "scale": "log"},
}
LEVELS = ((3, False), (5, True))
COSTS = (1, 4)
TOP_RUNS = 35
OUTPUT = "failure"


def solve(level, x):
    (states, decays), (duration, area, drag, detuning, anharmonicity, lifetime) = level, x
    a, rate = qutip.destroy(states), 2 * np.pi / duration
    strength = area * np.pi / duration / 2
    hamiltonian = [
        detuning * a.dag() * a - anharmonicity / 2 * a.dag() ** 2 * a**2,
        [a + a.dag(), lambda t: strength * (1 - np.cos(rate * t))],
        [1j * (a.dag() - a), lambda t: drag * strength * rate * np.sin(rate * t) / anharmonicity],
    ]
    losses = [a / np.sqrt(lifetime), a.dag() * a * np.sqrt(2 / lifetime)] if decays else []
    start, flipped = qutip.basis(states, 0), qutip.fock_dm(states, 1)
    found = qutip.mesolve(hamiltonian, start, [0, duration], losses, e_ops=[flipped])
    return {"failure": 1 - found.expect[0][-1].real}
