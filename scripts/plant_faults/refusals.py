"""Finds the refusals in a file's syntax tree, and puts each behind a switch."""

import ast
from pathlib import Path

from scripts.plant_faults.decisions import DECISIONS

ROOT = Path(__file__).resolve().parents[2]
TRUSTED = ROOT / "src" / "privacyguard" / "trusted"

_IMPORT = "from scripts.plant_faults import switch as _switch"


def with_switches(path: Path, names: list[str]) -> str:
    """The file's new source. Each refusal is added to `names`, and its place is its number."""
    file = path.relative_to(TRUSTED).as_posix()
    tree = ast.parse(path.read_text())
    decided = {_find(tree, file, *where): value for *where, value in DECISIONS.get(file, ())}
    _Switches(file, names, decided).visit(tree)
    tree.body.insert(1, ast.parse(_IMPORT).body[0])  # after the docstring
    return ast.unparse(ast.fix_missing_locations(tree))


def _find(tree: ast.AST, file: str, function: str, text: str) -> ast.AST:
    wanted = ast.dump(ast.parse(text, mode="eval").body)
    scopes = (n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef) and n.name == function)
    found = [node for scope in scopes for node in ast.walk(scope) if ast.dump(node) == wanted]
    if len(found) != 1:
        raise LookupError(f"`{function}` in {file} doesn't have exactly one `{text}`")
    return found[0]


class _Switches(ast.NodeTransformer):
    def __init__(self, file: str, names: list[str], decided: dict[ast.AST, bool]) -> None:
        self._file, self._names, self._decided = file, names, decided
        self._guards: dict[ast.AST, str] = {}  # of each `raise`, by the innermost `if`

    def visit(self, node: ast.AST) -> ast.AST:
        if node not in self._decided:
            return super().visit(node)
        value = self._decided[node]
        number = self._number(node, f"as if {value}: {ast.unparse(node)}")
        return _call("holds", number, node, ast.Constant(value))

    def visit_If(self, node: ast.If) -> ast.AST:
        raises = [each for each in ast.walk(node) if isinstance(each, ast.Raise)]
        self._guards |= dict.fromkeys(raises, ast.unparse(node.test))
        if any(each in raises for each in node.body):
            node.test = self._parts(node.test)
        return self.generic_visit(node)

    def visit_Raise(self, node: ast.Raise) -> ast.AST:
        if node not in self._guards:
            return node
        number = self._number(node, f"no raise if {self._guards[node]}")
        return ast.If(_call("holds", number, ast.Constant(True)), [node], [])

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        match node.value:
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name.startswith(
                ("check_", "_check_")
            ):
                number = self._number(node, f"no call of {name}")
                later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node.value)
                return ast.Expr(_call("check", number, later))
        return self.generic_visit(node)

    def _parts(self, test: ast.expr) -> ast.expr:
        """Puts a switch on each part of a guard that is enough to refuse."""
        match test:
            case ast.BoolOp(op=ast.Or(), values=values):
                numbers = [self._number(each, f"without {ast.unparse(each)}") for each in values]
                pairs = zip(numbers, values, strict=True)
                test.values = [_call("holds", n, self._parts(each)) for n, each in pairs]
            case ast.BoolOp(values=values):
                test.values = [self._parts(each) for each in values]
            case ast.Compare(left=left, ops=[ast.NotEq()], comparators=[right]):
                if len(places := _places(left) or _places(right)) > 1:
                    numbers = [self._number(p, f"not comparing {ast.unparse(p)}") for p in places]
                    return _call("differ", ast.Tuple(numbers, ast.Load()), left, right)
        return test

    def _number(self, node: ast.AST, fault: str) -> ast.Constant:
        self._names.append(f"{self._file}:{node.lineno} {fault[:80]}")
        return ast.Constant(len(self._names) - 1)


def _places(side: ast.expr) -> list[ast.expr]:
    match side:
        case ast.Tuple(elts=places) | ast.ListComp(elt=ast.Tuple(elts=places)):
            return places
    return []


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    function = ast.Attribute(ast.Name("_switch", ast.Load()), name, ast.Load())
    return ast.Call(function, list(arguments), [])
