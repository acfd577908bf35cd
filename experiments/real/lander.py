"""Contact dynamics, by MuJoCo: the longest stroke of a lander's four sprung legs at touchdown.

The levels differ in their time step, and the coarse one softens every contact.
"""

import mujoco
import numpy as np

INPUTS = {
    "mass": (200, 500),
    "stiffness": {"low": 8e3, "high": 4e4, "scale": "log"},
    "damping": {"low": 400, "high": 3000, "scale": "log"},
    "descent": (1, 3),
    "drift": (0, 1.5),
    "tilt": (-0.15, 0.15),
    "friction": (0.2, 0.8),
}
LEVELS = (0.02, 0.001)
COSTS = (1, 6)
TOP_RUNS = 25
OUTPUT = "stroke"

SECONDS = 1.5
LEG = """<body pos="{} {} -0.8"><joint type="slide" stiffness="{}" damping="{}"/>
  <geom size="0.1" mass="5"/></body>"""
LANDER = """<mujoco><option timestep="{}" gravity="0 0 -3.7" integrator="implicitfast"/>
  <default><geom friction="{}" solref="0.004 1"/></default>
  <worldbody><geom type="plane" size="20 20 1"/>
    <body pos="0 0 1.2" axisangle="0.3 1 0 {}"><freejoint/>
      <geom type="box" size="0.7 0.7 0.3" mass="{}" contype="0" conaffinity="0"/>{}</body>
  </worldbody></mujoco>"""


def solve(step, x):
    mass, stiffness, damping, descent, drift, tilt, friction = x
    legs = "".join(LEG.format(a, b, stiffness, damping) for a in (-1, 1) for b in (-1, 1))
    text = LANDER.format(step, friction, np.degrees(tilt), mass, legs)
    model = mujoco.MjModel.from_xml_string(text)
    state, stroke = mujoco.MjData(model), 0.0
    state.qvel[:3] = drift, 0, -descent
    for _ in range(round(SECONDS / step)):
        mujoco.mj_step(model, state)
        stroke = max(stroke, state.qpos[7:].max())
    return {"stroke": stroke}
