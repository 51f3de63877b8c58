"""C that integrates formulas in x and a gradient on many simplices at once, so that exp and pow run in SIMD lanes.

FFCx's kernels take one cell at a time, and spend most of it in those functions.
"""

from collections.abc import Sequence
from string import Template

import ufl
from ufl import classes
from ufl.core.expr import Expr

from .internals import function_name

_FORMATS: dict[type, str] = {
    classes.Sum: "{0} + {1}",
    classes.Product: "{0} * {1}",
    classes.Division: "{0} / {1}",
    classes.Power: "pow({0}, {1})",
    classes.Abs: "fabs({0})",
    classes.Ln: "log({0})",
    classes.Real: "{0}",
    classes.Conj: "{0}",
    classes.MinValue: "({0} < {1}) | ({1} != {1}) ? {0} : {1}",  # fmin, which would not be vectorised
    classes.MaxValue: "({0} > {1}) | ({1} != {1}) ? {0} : {1}",
    classes.Atan2: "atan2({0}, {1})",
    classes.Conditional: "{0} ? {1} : {2}",
    classes.LT: "{0} < {1}",
    classes.LE: "{0} <= {1}",
    classes.GT: "{0} > {1}",
    classes.GE: "{0} >= {1}",
    classes.EQ: "{0} == {1}",
    classes.NE: "{0} != {1}",
    classes.AndCondition: "{0} & {1}",
    classes.OrCondition: "{0} | {1}",
    classes.NotCondition: "!{0}",
}

# glibc's vector functions keep ∞ and NaN, but it declares them only under -ffast-math, which does not. The clones let
# one library serve every processor that shares the cache. Elsewhere the loops are plain C.
_SOURCE = Template("""
#include <math.h>
#include <stdint.h>
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 9
#define VECTOR __attribute__((simd("notinbranch"), const)) double
#if __GLIBC_PREREQ(2, 22)
VECTOR exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
#if __GLIBC_PREREQ(2, 35)
VECTOR tan(double), atan(double), atan2(double, double), sinh(double), cosh(double), tanh(double), erf(double);
#endif
__attribute__((target_clones("avx512f", "avx2", "default")))
#endif
static double integrate(int cells, const int32_t *vertices, const double *coordinates, const int32_t *dofs,
                        const double *barycentric, const double *weights, const double *tests, const double *c,
                        const double *w, uint8_t *guesses, double *out, const int64_t *starts, const int32_t *columns) {
  enum { D = $dim, POINTS = $points, DOFS = $dofs, RANK = $rank, HAS_W = $has_w, LANES = 64 };
  enum { WIDTH = RANK ? D : 1, PARTS = RANK == 2 ? D * D : WIDTH, ENTRIES = RANK == 2 ? DOFS * DOFS : DOFS };
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 4") EACH(i, count)
#define ALL _Pragma("omp simd") EACH(n, LANES)
  double integral = 0;
  for (int64_t first = 0; first < cells; first += LANES) {
    const int count = cells - first < LANES ? cells - first : LANES;
    _Alignas(64) double corner[D + 1][D][LANES], x[D][LANES], g[D][LANES], f[PARTS + 1][LANES], volume[LANES];
    _Alignas(64) double metric[WIDTH][WIDTH][LANES], values[DOFS][LANES], test[DOFS][WIDTH][LANES];
    _Alignas(64) double local[ENTRIES][LANES] = {0}, sum[LANES] = {0};
    if (HAS_W) EACH(n, LANES) UNROLLED(i, DOFS) values[i][n] = w[dofs[(first + (n < count ? n : 0)) * DOFS + i]];
    EACH(n, LANES) UNROLLED(v, D + 1) UNROLLED(j, D)
      corner[v][j][n] = coordinates[3 * (int64_t)vertices[(first + (n < count ? n : 0)) * (D + 1) + v] + j];
#define J(j, k) ((j) % 3 < D && (k) % 3 < D ? corner[(k) % 3 % D + 1][(j) % 3 % D][n] - corner[0][(j) % 3 % D][n] \\
                                            : (j) % 3 == (k) % 3)
#define COFACTOR(j, k) (J(j + 1, k + 1) * J(j + 2, k + 2) - J(j + 1, k + 2) * J(j + 2, k + 1))
    ALL {
      const double determinant = J(0, 0) * COFACTOR(0, 0) + J(0, 1) * COFACTOR(0, 1) + J(0, 2) * COFACTOR(0, 2);
      volume[n] = fabs(determinant);
      UNROLLED(j, WIDTH) UNROLLED(k, WIDTH)
        metric[j][k][n] = RANK ? copysign(1, determinant) * COFACTOR(j, k) : volume[n];
    }
    EACH(q, POINTS) {
      EACH(j, D) ALL {
        double place = 0;
        UNROLLED(v, D + 1) place += barycentric[q * (D + 1) + v] * corner[v][j][n];
        x[j][n] = place;
      }
      EACH(i, DOFS) EACH(j, WIDTH) ALL {
        double value = 0;
        UNROLLED(k, WIDTH) value += metric[j][k][n] * tests[(q * DOFS + i) * WIDTH + k];
        test[i][j][n] = value;
      }
      if (HAS_W) EACH(j, WIDTH) {
        ALL g[j][n] = 0;
        EACH(i, DOFS) ALL g[j][n] += (values[i][n] - values[0][n]) * test[i][j][n];
        ALL g[j][n] /= weights[q] * volume[n];
      }
      ALL {
$body
      }
      ALL sum[n] += weights[q] * f[PARTS][n];
      if (RANK < 2) EACH(i, DOFS) ALL UNROLLED(j, WIDTH) local[i][n] += f[j][n] * test[i][j][n];
      else EACH(l, DOFS) ALL {
        double flux[WIDTH] = {0}, scale = 1 / (weights[q] * volume[n]);
        UNROLLED(j, WIDTH) UNROLLED(k, WIDTH) flux[j] += f[j * WIDTH + k][n] * (scale * test[l][k][n]);
        UNROLLED(i, DOFS) UNROLLED(j, WIDTH) local[i * DOFS + l][n] += flux[j] * test[i][j][n];
      }
    }
    EACH(n, count) {
      integral += sum[n] * volume[n];
      const int32_t *own = dofs + (first + n) * DOFS;
      if (RANK < 2) UNROLLED(i, DOFS) out[own[i]] += local[i][n];
      else UNROLLED(i, DOFS) UNROLLED(l, DOFS) {
        uint8_t *guess = guesses + (first + n) * ENTRIES + i * DOFS + l;  // the entry's place in its row, last time
        int64_t start = starts[own[i]], at = start + *guess;
        if (at >= starts[own[i] + 1] || columns[at] != own[l]) {
          for (at = start; columns[at] != own[l];) at++;
          *guess = at - start;
        }
        out[at] += local[i * DOFS + l][n];
      }
    }
  }
  return integral;
}

double load(int cells, void **a) {
  return integrate(cells, a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11]);
}
""")


def kernel(parts: Sequence[Expr], x: Expr, g: Expr | None, **sizes: int) -> tuple[str, list[Expr]] | None:
    """The source for these scalar expressions, and the numbers that it takes; None if they hold more than formulas.

    The last part is a density. With the `rank` 0, 1 or 2 the others are those of f in f v, f·∇v or f ∇u·∇v.
    The vector `g` stands for the gradient of a function w.
    """
    names = {each: f"x[{j}][n]" for j, each in enumerate(x)}
    names |= {} if g is None else {each: f"g[{j}][n]" for j, each in enumerate(g)}
    lines: list[str] = []
    numbers: list[Expr] = []

    def name(node: Expr) -> str:
        if node not in names:
            if _is_number(node):
                names[node] = f"c[{len(numbers)}]"
                numbers.append(node)
            else:
                text = _format(node).format(*map(name, node.ufl_operands))
                names[node] = f"v{len(lines)}"
                kind = "_Bool" if isinstance(node, classes.Condition) else "double"
                lines.append(f"const {kind} {names[node]} = {text};")
        return names[node]

    try:
        results = [f"f[{j}][n] = {name(each)};" for j, each in enumerate(parts)]
    except KeyError:  # a node without a format
        return None
    return _SOURCE.substitute(sizes, dim=len(x), has_w=int(g is not None), body="\n".join(lines + results)), numbers


def _is_number(node: Expr) -> bool:
    whole = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
    return isinstance(whole, ufl.Constant | classes.RealValue | classes.Zero)


def _format(node: Expr) -> str:
    if type(node) is classes.Power and type(n := node.ufl_operands[1]) is classes.IntValue and 2 <= int(n) <= 8:
        return " * ".join(["{0}"] * int(n))
    if type(node) not in _FORMATS and (name := function_name(node)):
        return name + "({0})"
    return _FORMATS[type(node)]
