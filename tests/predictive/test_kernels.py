"""The kernels' signatures and the proof's page tell a reader the truth."""

import ast
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

from safeshield.approaches import predictive
from safeshield.native import Block, Grid, Record, Table, grid, items, kernel, raw, routine, row, table

PACKAGE = Path(predictive.__file__).parent
VIEWS = {"items", "row"}


def kernels(source):
    return [
        node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef) and node.decorator_list
    ]


def marked(function):
    return [ast.unparse(argument.annotation).startswith("Out[") for argument in function.args.args]


def owners(node, known):
    """The arguments into whose memory an expression may point."""
    if isinstance(node, ast.Name):
        return known.get(node.id, set())
    if isinstance(node, ast.Attribute | ast.Subscript):
        return owners(node.value, known)
    if isinstance(node, ast.IfExp):
        return owners(node.body, known) | owners(node.orelse, known)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in VIEWS:
        return owners(node.args[0], known)
    return set()


def written(function, callees):
    """The arguments that a kernel stores into, or passes on to be written."""
    known, found = {argument.arg: {argument.arg} for argument in function.args.args}, set()
    for node in sorted(ast.walk(function), key=lambda node: getattr(node, "lineno", 0)):
        for target in node.targets if isinstance(node, ast.Assign) else ():
            together = isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)
            for name, value in (
                zip(target.elts, node.value.elts, strict=True) if together else [(target, node.value)]
            ):
                if isinstance(name, ast.Name):
                    known[name.id] = known.get(name.id, set()) | owners(value, known)
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            found |= owners(node, known)
        if isinstance(node, ast.Call):
            for flags in callees.get((ast.unparse(node.func).split(".")[-1], len(node.args)), ()):
                found = found.union(
                    *(owners(a, known) for a, out in zip(node.args, flags, strict=True) if out)
                )
    return found


def test_no_kernel_writes_an_argument_that_is_not_marked_out():
    functions = [each for file in (PACKAGE / "online").rglob("*.py") for each in kernels(file.read_text())]
    (planted,) = kernels("@kernel\ndef f(a: A, b: B):\n v = items(a.x)[1:]\n v[0] = 1\n clear(b.y)")
    callees = {}
    for function in functions:
        callees.setdefault((function.name, len(function.args.args)), []).append(marked(function))
    assert written(planted, callees) == {"a", "b"}
    assert len(functions) > 50
    for function in functions:
        allowed = {each.arg for each, out in zip(function.args.args, marked(function), strict=True) if out}
        assert written(function, callees) <= allowed, function.name


def test_every_function_that_the_proof_names_exists():
    page = (Path(__file__).parents[2] / "docs/predictive-proof.md").read_text()
    modules = {
        ".".join(parts[-count:]): ".".join(parts)
        for file in [*(PACKAGE / "design").glob("*.py"), *(PACKAGE / "online").rglob("*.py")]
        for parts in [file.relative_to(PACKAGE).with_suffix("").parts]
        for count in (1, 2)
    }
    named = re.findall(r"`((?:design|online|checker|planner)\.\w+)\.([\w.]+)", page)
    assert len(named) > 30
    for module, path in named:
        found = importlib.import_module(f"{predictive.__name__}.{modules[module]}")
        for name in path.split("."):
            assert hasattr(found, name), (module, path)
            found = getattr(found, name)


class Layer(Record):
    weights: Grid = grid("rows", "columns")
    sums: Table[float] = table("rows")


class Stack(Record):
    layers: Table[Layer] = table("layers")


@kernel
def sum_rows(stack: Stack) -> None:
    for k in range(len(items(stack.layers))):
        layer = items(stack.layers)[k]
        for i in range(layer.weights.rows):
            entries = row(layer.weights, i)
            for j in range(len(entries)):
                items(layer.sums)[i] += entries[j]


@pytest.mark.parametrize("interpret", [False, True])
def test_each_item_of_a_table_has_tables_and_grids_of_its_own_sizes_which_a_copy_keeps(interpret):
    matrices = [np.random.default_rng(0).normal(size=shape) for shape in [(2, 5), (0, 3), (4, 1), (3, 0)]]
    block = Block(Stack, {"layers": [{"rows": len(m), "columns": m.shape[1]} for m in matrices]})
    for layer, matrix in zip(items(block.first.layers), matrices, strict=True):
        raw(layer.weights)[:] = matrix
    copies = block.repeat(2)
    routine(sum_rows, {}, interpret).run(copies.address + copies.stride)
    for layer, matrix in zip(items(copies[1].layers), matrices, strict=True):
        np.testing.assert_allclose(items(layer.sums), matrix.sum(axis=1))
    assert not any(items(layer.sums).any() for layer in items(copies[0].layers))
