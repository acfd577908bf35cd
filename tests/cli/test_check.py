import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

SOLVER = """
import json, sys
speed = float(open(sys.argv[1]).read().split()[-1])
print("Cd =", speed**2)
json.dump({"lift": speed}, open("forces.json", "w"))
"""
CONFIG = f"""
steps = 0
validation = 2
inputs = {{ speed = [1, 2], angle = [0, 1] }}
[outputs]
drag = {{ label = "Cd =" }}
lift = {{ file = "forces.json", key = "lift" }}
[[levels]]
cost = 1
initial = 3
command = ['{sys.executable}', "solver.py", "case.in"]
copy = ["solver.py"]
templates = {{ "case.in" = "coarse.tpl" }}
[[levels]]
cost = 9
initial = 2
command = ['{sys.executable}', "solver.py", "case.in"]
copy = ["solver.py"]
templates = {{ "case.in" = "fine.tpl" }}
"""


@pytest.fixture
def cli(tmp_path, monkeypatch):
    def cli(*arguments, config=CONFIG):
        Path("c.toml").write_text(config)
        return CliRunner().invoke(app, arguments)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    Path("solver.py").write_text(SOLVER)
    Path("coarse.tpl").write_text("speed {{ speed:.2f }}")
    Path("fine.tpl").write_text("mesh 2\nspeed {{ speed }}")
    return cli


def test_a_check_fills_every_template_makes_one_run_and_starts_no_study(cli, caplog):
    done = cli("check", "c.toml")
    assert done.exit_code == 0, done.exception
    speed = float(Path("results/c/check/level-2/case.in").read_text().split()[-1])
    assert f"line 2: speed is {speed}" in done.stdout
    assert speed == round(speed, 2)  # Every level is given the same point.
    assert f"drag = {speed**2}, from stdout.txt, line 1, after 'Cd ='" in done.stdout
    assert f"lift = {speed}, from forces.json, key 'lift'" in done.stdout
    assert "Nothing uses the input angle" in caplog.text
    assert [path.name for path in Path("results/c").iterdir()] == ["check"]
    assert [path.name for path in Path("results/c/check/runs").iterdir()] == ["1"]


def test_an_expensive_check_is_fixed_without_another_run_and_can_be_told(cli):
    done = cli("check", "c.toml", "--level", "2", config=CONFIG.replace("Cd =", "CD"))
    assert "stdout.txt has no 'CD'. After fixing a rule, check --level 2 --reread" in str(
        done.exception
    )
    assert "The end of stdout.txt:\n  Cd = " in done.stdout
    assert "It wrote forces.json\n" in done.stdout
    assert "no earlier check" in str(cli("check", "c.toml", "--reread").exception)
    Path("solver.py").write_text("raise SystemExit(1)")
    done = cli("check", "c.toml", "--level", "2", "--reread")
    assert done.exit_code == 0, done.exception
    cli("init", "c.toml", "--out", "results/c")
    cli(*done.stderr.partition(": jesloo ")[2].splitlines()[0].split())
    (run,) = jesloo.Study.open("results/c").runs
    assert (run.level, run.outputs["drag"]) == (2, run.x[0] ** 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"fine.tpl"', '"solver.py"', None),
        ('"fine.tpl"', '"finer.tpl"', "c.toml: levels[2]: templates has finer.tpl"),
        ("speed = [", "sped = [", "levels[1]: coarse.tpl, line 1: {{ speed:.2f }} is not an input"),
        ("steps = 0", "budget = 5", "budget is 5"),
        ("cost = 9", 'cost = 9\nfunction = "a:b"', "both a function and a command"),
        ("cost = 9", 'cost = 9\ncpy = ["a"]', 'did you mean "copy"'),
        ("cost = 9", 'cost = 9\numbridge = { url = "a", timeout = 2 }', "move it out of umbridge"),
    ],
)
def test_a_mistake_on_any_level_is_found_before_the_run(cli, caplog, old, new, message):
    done = cli("check", "c.toml", config=CONFIG.replace(old, new))
    if message is None:
        assert "The input speed is not used on level 2" in caplog.text
    else:
        assert message in str(done.exception)
        assert not Path("results/c/check/runs").exists()


def test_a_solvers_own_complaint_is_shown(cli):
    Path("solver.py").write_text("raise SystemExit('no licence')")
    assert "status 1, after 'no licence'" in str(cli("check", "c.toml").exception)


def test_the_starter_model_can_be_checked(cli):
    cli("new", "flight")
    done = cli("check", "flight/study.toml", "--level", "2")
    assert done.exit_code == 0, done.exception
    assert "  y = " in done.stdout


def test_a_new_study_starts_from_the_users_own_deck(cli):
    Path("my case.in").write_bytes(b"! \xb0C\r\n{{ angle }} {{ id }}\r\nspeed {{ air speed:8 }}")
    cli("new", "wing", "--deck", "my case.in")
    assert Path("wing/my case.in.tpl").read_bytes() == Path("my case.in").read_bytes()
    config = (path := Path("wing/study.toml")).read_text()
    config = config.replace('"your-solver"', f"'{sys.executable}', '{Path.cwd()}/solver.py'")
    path.write_text(config.replace('"result ="', '"Cd ="'))
    Path("solver.py").write_text(SOLVER.replace("argv[1])", "argv[1], errors='ignore')"))
    done = cli("check", "wing/study.toml")
    assert done.exit_code == 0, done.exception
    assert "line 3: air speed is 0." in done.stdout


def test_reread_fixes_the_study_and_its_validation_and_needs_no_solver(cli, monkeypatch, caplog):
    monkeypatch.setattr("jesloo.cli.run.emulated", lambda study: [])  # Nothing need be fitted.
    monkeypatch.setattr("jesloo.cli.validation.stored_validations", lambda *_: [])
    wrong = CONFIG.replace('file = "forces.json", key = "lift"', 'label = "Cd"')
    assert cli("run", "c.toml", "--seed", "3", config=wrong).exit_code == 0
    done = cli("reread", "c.toml", config=CONFIG.replace(sys.executable, "absent"))
    assert done.exit_code == 0, done.exception
    assert "The results of 2 held-out runs have changed" in caplog.text
    for folder in ("results/c", "results/c/validation-2"):
        runs = jesloo.Study.open(folder).runs
        assert [run.outputs["lift"] ** 2 for run in runs] == [run.outputs["drag"] for run in runs]
