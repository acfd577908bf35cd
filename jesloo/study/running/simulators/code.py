"""A digest of the source that a Python function reaches in its own file, and in those beside it.

It is of statements, and not of values, so that a counter or a log does not change it. Nor does a
comment, or an edit to code that the function never names.
"""

import ast
import inspect
import linecache
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from types import CodeType, FunctionType

from jesloo.study.running.simulators.contents import digest_of

DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
STATEMENTS = (*DEFINITIONS, ast.Assign, ast.AnnAssign, ast.AugAssign, ast.Import, ast.ImportFrom)
INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))  # It is not read.


def digest_of_name(file: Path, name: str) -> str:
    """That of what a file calls `name`. Nothing is imported."""
    (source := _Source()).follow(file, [name])
    return digest_of(sorted(source.texts))


def digest_of_function(function: object) -> str | None:
    """That of a function, with the values that are bound to it; None if it has no source."""
    (source := _Source()).add(function)
    return digest_of(sorted(source.texts)) if source.texts else None


class _Source:
    def __init__(self) -> None:
        self.texts: set[str] = set()
        self._seen: set[object] = set()
        self._trees: dict[Path, ast.Module] = {}

    def add(self, value: object, name: str = "") -> None:
        """Take in a live value. An object is known by its class."""
        value = inspect.unwrap(value) if callable(value) else value
        if isinstance(value, Real | str):
            self.texts.add(f"{name} = {value}")
        elif isinstance(value, tuple):
            for index, each in enumerate(value):
                self.add(each, f"{name}[{index}]")
        elif isinstance(value, partial):
            for key, each in [("", value.func), *enumerate(value.args), *value.keywords.items()]:
                self.add(each, f"{name}{key}")
        elif isinstance(value, FunctionType) and value not in self._seen:
            self._seen.add(value)
            self._add_function(value)
        elif callable(value) and not isinstance(value, FunctionType):
            self.texts.add(getattr(value, "__name__", type(value).__name__))
            with suppress(OSError, TypeError):  # It is built in, or has no file.
                kind = type(getattr(value, "__self__", value))
                self.follow(Path(inspect.getfile(kind)), [kind.__name__])

    def follow(self, file: Path, names: Iterable[str] | None) -> None:
        """Take in a file's statements that bind these names; or with None, all of them."""
        for node in _statements(self._tree(file)):
            if node not in self._seen and (names is None or not _bound(node).isdisjoint(names)):
                self._seen.add(node)
                self._add_node(file, node)

    def _add_function(self, function: FunctionType) -> None:
        code, file = function.__code__, Path(function.__code__.co_filename)
        if code.co_filename.startswith(INSTALLED):
            return self.add(f"{function.__module__}.{code.co_qualname}")
        if (node := _node_of(code, self._tree(file))) is None:  # It was typed at a prompt.
            return None
        cells = dict(_cells(function))
        named = {at: function.__globals__[at] for at in function.__globals__.keys() & code.co_names}
        if callable(wrapped := (named | cells).get(_passed_on(node))):
            return self.add(wrapped)
        self._add_node(file, node)
        inner = ast.walk(node)
        known = {n for at in inner if isinstance(at, ast.Nonlocal | ast.Global) for n in at.names}
        in_file = {name for at in _statements(self._tree(file)) for name in _bound(at)}
        # A notebook's other cells are not in the function's file.
        others = {name: own for name, own in named.items() if name not in in_file}
        defaults = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
        for name, value in (others | cells | defaults).items():
            if name not in known:
                self.add(value, name)

    def _add_node(self, file: Path, node: ast.AST) -> None:
        self.texts.add(ast.unparse(node))
        self.follow(file, {each.id for each in ast.walk(node) if isinstance(each, ast.Name)})
        for each in ast.walk(node):
            for module, names in _imported(each):
                # A package's modules name each other from the folder above it.
                roots = [at.parent for at in file.parents if at.name == module.partition(".")[0]]
                for stem in (root.joinpath(*module.split(".")) for root in (file.parent, *roots)):
                    self.follow(Path(f"{stem}.py"), names)
                    self.follow(stem / "__init__.py", names)

    def _tree(self, file: Path) -> ast.Module:
        if file not in self._trees:
            self._trees[file] = ast.Module([], [])
            linecache.checkcache(str(file))
            lines = [] if str(file).startswith(INSTALLED) else linecache.getlines(str(file))
            with suppress(SyntaxError, ValueError):
                self._trees[file] = ast.parse("".join(lines))
        return self._trees[file]


def _cells(function: FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            yield name, cell.cell_contents


def _statements(node: ast.AST) -> Iterator[ast.stmt]:
    """Those that may bind a global name, in whatever block."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, STATEMENTS):
            yield child
        elif not isinstance(child, ast.expr):
            yield from _statements(child)


def _bound(node: ast.stmt) -> set[str]:
    if isinstance(node, DEFINITIONS):
        return {node.name}
    if isinstance(node, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in node.names}
    targets = getattr(node, "targets", None) or [getattr(node, "target", node)]
    return {each.id for at in targets for each in ast.walk(at) if isinstance(each, ast.Name)}


def _imported(node: ast.AST) -> Iterator[tuple[str, list[str] | None]]:
    """Each module that an import may name, with the names that it takes; None for all of them."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        package, names = getattr(node, "module", None) or "", [at.name for at in node.names]
        yield from [(package, names)] * bool(package)
        yield from ((f"{package}.{name}".lstrip("."), None) for name in names)


def _passed_on(node: ast.FunctionDef | ast.Lambda) -> str:
    """For a wrapper that only logs, counts or waits: the function whose result it returns."""
    if not node.args.args:
        return ""
    point, inner = node.args.args[0].arg, list(ast.walk(node))
    results = [each.value for each in inner if isinstance(each, ast.Return) and each.value]
    texts = set(map(ast.unparse, [node.body] if isinstance(node, ast.Lambda) else results))
    stores = (each for each in inner if isinstance(getattr(each, "ctx", None), ast.Store))
    is_changed = any(ast.unparse(each).partition("[")[0] == point for each in stores)
    return texts.pop().removesuffix(f"({point})") if len(texts) == 1 and not is_changed else ""


def _node_of(code: CodeType, tree: ast.Module) -> ast.FunctionDef | ast.Lambda | None:
    """The innermost function in a file that holds all of some code."""
    places = [at for at in code.co_positions() if at[2] or at[3]]
    found = None
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
            is_inside = all(start <= (at[0], at[2]) <= end for at in places)
            if places and is_inside and getattr(node, "name", "<lambda>") == code.co_name:
                found = node
    return found
