"""Samples in the layouts of real solvers' files."""

import pytest
from drivers import reading
from numpy.testing import assert_allclose

PROBES = (
    "".join(f"# Probe {n} (0.3 0.5 -0.25)\n" for n in range(4))
    + "#  Time   0   1   2   3\n0.1 10 11 12 13\n0.2 20 21 22 23\n"
)
LAMMPS = """LAMMPS (2 Aug 2023)
Created 500 atoms
  1 by 1 by 1 MPI processor grid
Per MPI rank memory allocation (min/avg/max) = 2.6 | 2.6 | 2.6 Mbytes
   Step          Temp          E_pair
         0   3             -6.77
        50   1.68          -4.80
WARNING: Bond atom missing in image check (src/domain.cpp:765)
       100   1.65          -4.75
Loop time of 0.0361 on 1 procs for 100 steps with 500 atoms

Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.027      | 0.027      | 0.027      |   0.0 | 77.00
Neigh   | 0.006      | 0.006      | 0.006      |   0.0 | 17.00
"""
CALCULIX = "".join(
    f"""
 stresses (elem, integ.pnt.,sxx,syy) for set EALL and time  0.{time}000000E+00

         1   1  {time}.000000E+01 -2.000000E+00
         1   2 -{time}.500000E+01  3.000000E+00

 displacements (vx,vy,vz) for set TIP and time  0.{time}000000E+00

        21  1.000000E-03 -{time}.000000E-02  0.000000E+00
"""
    for time in (2, 4)
)
XFOIL = """ Mach =   0.000     Re =     0.750 e 6     Ncrit =   9.000

   alpha    CL        CD       CDp       CM     Top Xtr Bot Xtr
  ------ -------- --------- --------- -------- -------- --------
   0.000   0.2500   0.00600   0.00100  -0.0500   0.7000   0.9000
   2.000   0.4700   0.00650   0.00150  -0.0510   0.6000   1.0000
  -2.000   0.0300   0.00700   0.00200  -0.0490   0.8000   0.4000
"""
XFLR5 = """  alpha     CL        CD       CDp       Cm    Top Xtr Bot Xtr   Cpmin    Chinge    XCp
 ------- -------- --------- --------- -------- ------- ------- -------- --------- ---------
   0.000   0.2500   0.00600   0.00100  -0.0500  0.7000  0.9000  -0.8000   0.0000   0.0000   0.0000   0.4500
"""  # noqa: E501
GROMACS = """# Made by gmx energy
@    title "Energies"
@    xaxis  label "Time (ps)"
@TYPE xy
@ s0 legend "Potential"
@ s1 legend "Kinetic En."
    0.000000  -100.5  20.25
    1.000000  -101.5  21.25
&
"""
ENERGYPLUS = """Date/Time,Zone:Temperature [C](Hourly),Heating [J](Daily)
 01/01  23:00:00,20.5,
 01/01  24:00:00,20.0,1500.0
 01/02  23:00:00,19.5
 01/02  24:00:00,19.0,1700.0
 01/03  01:00:00,18.5,
"""
NASTRAN = "".join(
    f"""1    BRACKET                          JANUARY  5, 2020  PAGE     {page}
                 D I S P L A C E M E N T   V E C T O R

      POINT ID.   TYPE          T1             T2
             {2 * page - 1}      G      1.000000E-03  -{page}.000000E-02
             {2 * page}      G      2.000000E-03  -{page}.500000E-02
"""
    for page in (1, 2)
)
HISTORY = "iter Cd\n1 0.4\n2 0.5\n"

MASSES = """
 total mass for set EALL and time  0.1000000E+01

        7.850000E+00

 total mass moment of inertia (xx,yy,zz) for set EALL and time  0.1000000E+01

        1.100000E+02  2.200000E+02  3.300000E+02
"""
WRDATA = " time   v(a)   time   v(b)\n 0.0    1.0    0.0    5.0\n 1.0    3.0    1.0    7.0\n"

READ = [
    (MASSES, {"column": 1, "after": "total mass for"}, 7.85),
    (WRDATA, {"column": "v(b)", "against": "time", "span": [0, 1], "shape": [3]}, [5, 6, 7]),
    ("CD = 0.02\nCL/CD = 30", {"label": "CD"}, 0.02),
    ("CD = 0.02\nCL / CD = 30\nCD/CL = 7\nCD(f) = 7\nCD pressure = 7", {"label": "CD"}, 0.02),
    ("v = 0.02\nu/v = 30\nlift v = 30", {}, 0.02),
    ("lift = 2 N v = 0.02 N", {}, 0.02),
    ("drag = 0.02\npressure drag = 30", {"label": "drag ="}, 0.02),
    ("Total drag = 1\nTotal drag = 0.02\nWrote drag to a file", {"label": "drag"}, 0.02),
    ("Cd = 0.02\n# Cd = 30 is the reference", {"label": "Cd"}, 0.02),
    ("Cd (N) = 0.02", {"label": "Cd"}, 0.02),
    ("Cd 0.4", {"label": "Cd ="}, 0.4),
    ("Cd : 0.4", {"label": "Cd ="}, 0.4),
    ("a = 2.5-4", {"label": "a"}, 2.5e-4),
    ("a = -2.5+4,", {"label": "a"}, -2.5e4),
    ("a = 3*293.15,", {"label": "a"}, 293.15),
    ("a = 2*293.15, 300. /", {"label": "a", "shape": [3]}, [293.15, 293.15, 300]),
    (XFOIL, {"pattern": r"Re = +(\S+ e +\d+)"}, 750_000),
    ("nu12 = 0.31 E1 = 137.5", {"pattern": r"nu12 = (\S+)"}, 0.31),
    ("a = 1.2x10^-3", {"label": "a"}, 1.2e-3),
    ("a = 1.2 * 10**(-3) m", {"label": "a"}, 1.2e-3),
    ("force = (1.5 2.5 -3.5) at= 7", {"label": "force", "index": 3}, -3.5),
    ("force = (1.5 2.5 -3.5) at= 7", {"label": "force", "index": 4}, 7),
    ("# pressure profile\n# x pressure\n1 7", {"column": "pressure"}, 7),
    ("p\nx p\n[m] [Pa]\n--- ---\n1 7", {"column": "p"}, 7),
    ("x,p\nm,kg/m^3\n# A note\n1,7", {"column": "p"}, 7),
    ("Time 0 1\n0.5 6 7", {"column": "1"}, 7),
    (PROBES, {"column": "2"}, 22),
    (HISTORY + "Elapsed: 12.5", {"column": "Cd"}, 0.5),
    (HISTORY + "Elapsed: 12.5\n3 warnings were given", {"column": 2}, 0.5),
    (HISTORY + "\ntime memory\n10 2.5", {"column": "Cd"}, 0.5),
    (HISTORY + "iter Cd\n3 0.6", {"column": "Cd"}, 0.6),
    (HISTORY + "# The solver was restarted\n3 0.6", {"column": "Cd"}, 0.6),
    (XFOIL, {"column": "CD"}, 0.007),
    (XFLR5, {"column": "CD"}, 0.006),
    (
        XFOIL,
        {"column": "CL", "against": "alpha", "span": [-2, 2], "shape": [3]},
        [0.03, 0.25, 0.47],
    ),
    (LAMMPS, {"column": "Temp", "shape": [3]}, [3, 1.68, 1.65]),
    (LAMMPS, {"column": "Temp", "reduce": "mean"}, 2.11),
    (LAMMPS + LAMMPS.replace("1.65", "1.5"), {"column": "Temp", "after": "Per MPI"}, 1.5),
    (CALCULIX, {"column": 3, "after": "stresses", "reduce": "absmax"}, 45),
    (CALCULIX, {"column": 3, "after": "stresses", "reduce": "max"}, 40),
    (CALCULIX, {"column": 3, "after": "stresses", "reduce": "min"}, -45),
    (CALCULIX, {"column": 4, "after": "stresses", "reduce": "sum"}, 1),
    (CALCULIX, {"column": 3, "after": "displacements"}, -0.04),
    (NASTRAN, {"column": "T2", "shape": [4]}, [-0.01, -0.015, -0.02, -0.025]),
    (NASTRAN, {"column": "T2", "after": "displacement vector", "reduce": "max"}, -0.01),
    ("50 ((1.5 2.5 3.5) (0.45 0.56 0.67))", {"column": 2}, 1.5),
    ("# Time (fx fy fz)\n50 (1.5 2.5 3.5)", {"column": "fy"}, 2.5),
    ("WELL1 01/02/2015 00:00:00 11.5\nWELL1 02/02/2015 00:00:00 12.5", {"column": 4}, 12.5),
    ("WELL1 02/02/2015 00:00:00 12.5", {"column": 4}, 12.5),
    ("Node Head Flow\n1 12345.25-12345.50", {"column": "Flow"}, -12345.5),
    ("Node Head Flow\n1 1.5-103-2.5-104", {"column": "Flow"}, -2.5e-104),
    ("Time (s)    Lift    Drag\n1 2 3", {"column": "Lift"}, 2),
    ("Time (s)    Lift    Drag\n1 2 3", {"column": "Time"}, 1),
    ('"Inner Iter" "Lift force" "Drag"\n1 2 3', {"column": "Lift force"}, 2),
    (GROMACS, {"column": "Kinetic En."}, 21.25),
    (GROMACS, {"column": 2}, -101.5),
    (ENERGYPLUS, {"column": "Heating [J](Daily)", "shape": [2]}, [1500, 1700]),
    ("1;0,62", {"column": 2}, 0.62),
    ("1 0,62", {"column": 2}, 0.62),
    ("0 0 1\n1 0 2\n\n0 1 3\n1 1 4\n", {"column": 3, "shape": [2, 2]}, [[1, 2], [3, 4]]),
    ("1 2 3 4\n5 6", {"file": "f", "shape": [3, 2]}, [[1, 2], [3, 4], [5, 6]]),
]
REFUSED = [
    (MASSES, {"column": 1, "after": "total mass"}, "is in different titles"),
    (WRDATA.replace("3.0    1", "3.0    2"), {"column": "time"}, "two columns"),
    ("# time cd cl\n1 0.5 0.7 9\n", {"column": "cd"}, "one heading for each of the 4 cells"),
    ("x  y  z  w  v\n1  2  3  4  5  6\n", {"column": "w"}, "one heading for each of the 6 cells"),
    ("CL/CD = 30", {"label": "CD"}, "has no 'CD'"),
    ("pressure v = 30", {}, "give a label"),
    ("form drag = 1\nskin drag = 2", {"label": "drag"}, "'form drag = 1' on line 1 and 'skin drag"),
    ("Cd = 1\nFinal Cd = 2", {"label": "Cd"}, "has both"),
    *(
        (f"a = {text}", {"label": "a"}, "more than one way")
        for text in (
            *("1.234,5", "1 234,5", "1'234.5", "1_000", "3/4", "2-4", "2024-01-05", "10^-3"),
            *("1.2\u00d710\u207b\u00b3", "1.5+2.0j", "1.23(4)e-5", "5 e 6", "4k7", "0x10"),
        )
    ),
    ("a = 1.5e-03", {"pattern": r"a = ([\d.]+)"}, "only a part of 1.5e-03"),
    ("a = -12.5", {"pattern": r"a.*(\d+\.\d+)"}, "only a part of -12.5"),
    ("a = 1 **** 3", {"label": "a", "index": 2}, "not a number"),
    ("a = 1 2", {"label": "a", "index": 3}, "there are 2 numbers"),
    ("0,62", {"column": 1}, "may be ['0', '62'] or ['0,62']"),
    ("# pressure profile\n# x p\n1 7", {"column": "pressure"}, "no column 'pressure'"),
    ("x p\n# p rises\n1 7", {"column": "p"}, "the header may be line 1"),
    (XFLR5, {"column": "Cpmin"}, "one heading for each"),
    (XFLR5, {"column": "XCp"}, "one heading for each"),
    (CALCULIX, {"column": 3}, "two such tables"),
    (LAMMPS + LAMMPS.replace("1.65", "1.5"), {"column": "Temp"}, "two such tables"),
    (CALCULIX + CALCULIX[:74], {"column": 3, "after": "stresses"}, "cut short"),
    (CALCULIX, {"column": 3, "after": "strains"}, "no table below 'strains'"),
    (HISTORY + "3", {"column": "Cd"}, "cut short"),
    (HISTORY + "3 diverged", {"column": "Cd"}, "not a number"),
    (HISTORY + "Restarting now\n3 0.6", {"column": "Cd"}, "may go on with it"),
    ("W1 a 11.5\nW2 a ******", {"column": 3}, "not a number"),
    ("# t p\n1 -1.79769e+307", {"column": "p"}, "its result was -1.79769e+307"),
    (XFOIL, {"label": "Re ="}, "as 0.750 or as 0.750e6"),
    ("a = 1.5 E-03", {"label": "a"}, "as 1.5 or as 1.5e-03"),
    ("nu12 = 0.31 E1 = 137.5", {"label": "nu12"}, "as 0.31 or as 0.31e1"),
    ("p = -1e300", {"label": "p"}, "its result was -1e+300"),
    ("# t p\n1 5\n2 -1e300", {"column": "p", "reduce": "max"}, "its result was nan"),
    ("p = -9999", {"label": "p", "missing": [-1, -9999]}, "its result was nan"),
    ("p = 1 -1", {"label": "p", "shape": [2], "missing": [-1]}, "not finite at 1 of its 2"),
    ("1 2 3\n4 5 6", {"file": "f", "shape": [3, 2]}, "may be transposed"),
    ("m =\n1 2 3\n4 5 6", {"label": "m", "shape": [3, 2]}, "may be transposed"),
    ("0 1\n2 3\n0 2", {"column": 2, "against": 1, "span": [0, 2], "shape": [3]}, "0 twice"),
    ('{"v": 1%s}' % ("0" * 400), {"key": "v"}, "must be one real number"),
]


@pytest.mark.parametrize(("text", "rule", "expected"), READ, ids=[str(case[1]) for case in READ])
@pytest.mark.parametrize("ending", ["\n", "\r\n"], ids=["LF", "CRLF"])
def test_the_value_is_the_one_that_a_person_would_read(tmp_path, text, rule, expected, ending):
    returned = reading(tmp_path, text.replace("\n", ending), **rule).returned
    assert returned.reason == ""
    assert_allclose(returned.outputs["v"], expected, rtol=1e-12)


@pytest.mark.parametrize(("text", "rule", "reason"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_is_absent_or_has_two_readings_is_refused_with_its_cause(tmp_path, text, rule, reason):
    returned = reading(tmp_path, text, **rule).returned
    assert not returned.outputs
    assert reason in returned.reason


def test_the_place_of_a_value_shows_its_line(tmp_path):
    outputs = {"a": {"label": "Cd"}, "b": {"column": "p"}, "c": {}}
    assert reading(tmp_path, "Cd = 0.5 N\nc = 2\nx p\n1 7\n", outputs).places == {
        "a": "stdout.txt, line 1, after 'Cd': 'Cd = 0.5 N'",
        "b": "stdout.txt, line 4, column 'p': '1 7'",
        "c": "stdout.txt, line 2, after 'c =': 'c = 2'",
    }
