"""Which uses of a name are one variable.

Python may use one name for an index here and a record there. Two assignments are to the same variable only
if some read of the name can see both.
"""

import ast
from collections.abc import Sequence

_Seen = dict[str, frozenset[ast.AST]]  # for each name, the assignments that may have given its value


class Variables:
    """The variables of one function. Each is known by one of the nodes that assign it."""

    def __init__(self, function: ast.FunctionDef) -> None:
        self._leader: dict[ast.AST, ast.AST] = {}
        self._jumps: list[dict[type, list[_Seen]]] = []  # the `break`s and `continue`s of each open loop
        self._block(function.body, {name.arg: frozenset([name]) for name in function.args.args})
        stored = [
            n.id for n in ast.walk(function) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        ]
        self.local = {*stored, *(name.arg for name in function.args.args)}
        self._nodes: dict[ast.AST, list[ast.AST]] = {}
        for node in ast.walk(function):
            if isinstance(node, ast.Name | ast.arg):
                self._nodes.setdefault(self.of(node), []).append(node)

    def of(self, node: ast.AST) -> ast.AST:
        """The variable that a name stands for at one place."""
        while node in self._leader:
            node = self._leader[node]
        return node

    def is_assigned(self, argument: ast.arg) -> bool:
        """Whether the function changes an argument."""
        return any(isinstance(getattr(n, "ctx", None), ast.Store) for n in self._nodes[self.of(argument)])

    def only_counts(self, loop: ast.For) -> bool:
        """Whether a loop's variable is changed by nothing else, and read only within it."""
        within = {node for statement in loop.body for node in ast.walk(statement)}
        others = [node for node in self._nodes[self.of(loop.target)] if node is not loop.target]
        return all(node in within and isinstance(getattr(node, "ctx", None), ast.Load) for node in others)

    def _block(self, statements: Sequence[ast.stmt], seen: _Seen) -> _Seen:
        """What is seen after the statements. That is nothing if their end cannot be reached."""
        seen = dict(seen)
        for statement in statements:
            match statement:
                case ast.If(test, body, orelse):
                    self._read(test, seen)
                    seen = _merged([self._block(body, seen), self._block(orelse, seen)])
                case ast.For():
                    seen = self._loop(statement, seen)
                case ast.Break() | ast.Continue():
                    self._jumps[-1][type(statement)].append(seen)
                    return {}
                case _:
                    self._read(statement, seen)
                    if isinstance(statement, ast.AugAssign) and isinstance(statement.target, ast.Name):
                        self._unite(statement.target, seen.get(statement.target.id, frozenset()))
                    if isinstance(statement, ast.Return):
                        return {}
                    seen |= _assigned(statement)
        return seen

    def _loop(self, loop: ast.For, seen: _Seen) -> _Seen:
        """The second time through, the body sees what the first left."""
        counter = _assigned(loop.target)
        self._read(loop.iter, seen)
        self._jumps.append({ast.Break: [], ast.Continue: []})
        for _ in range(2):
            seen = _merged([seen, self._block(loop.body, seen | counter), *self._jumps[-1][ast.Continue]])
        return _merged([seen, *self._jumps.pop()[ast.Break]])

    def _read(self, code: ast.AST, seen: _Seen) -> None:
        for node in ast.walk(code):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
                self._unite(node, seen.get(node.id, frozenset()))

    def _unite(self, node: ast.AST, assignments: frozenset[ast.AST]) -> None:
        for assignment in assignments:
            if self.of(node) is not self.of(assignment):
                self._leader[self.of(node)] = self.of(assignment)


def _assigned(code: ast.AST) -> _Seen:
    names = [n for n in ast.walk(code) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    return {name.id: frozenset([name]) for name in names}


def _merged(paths: Sequence[_Seen]) -> _Seen:
    merged: _Seen = {}
    for path in paths:
        for name, assignments in path.items():
            merged[name] = merged.get(name, frozenset()) | assignments
    return merged
