/* What would otherwise come from libm. */

#if defined(__GNUC__) && !defined(__clang__) /* Or GCC would call memset and memcpy for loops. */
#pragma GCC optimize("no-tree-loop-distribute-patterns")
#endif

#ifdef __GNUC__ /* Even where it is told to save space. */
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

INLINE float greater(float a, float b) { return a > b ? a : b; }

INLINE float lesser(float a, float b) { return a < b ? a : b; }

/* A NaN becomes `low`. */
static float bounded(float x, float low, float high) { return lesser(greater(x, low), high); }

static int clamped(int x, int low, int high) { return x < low ? low : x > high ? high : x; }

/* A half goes to the even side, as in Python. */
static int nearest(float x)
{
    const float size = bounded(x < 0 ? -x : x, 0, 1e9f);
    const int whole = (int)size;
    const float rest = size - (float)whole;
    const int rounded = whole + (rest > 0.5f || (rest >= 0.5f && whole % 2));
    return x < 0 ? -rounded : rounded;
}

static float exponential(float x)
{
    float rest, power, base;
    int twos;
    if (!(x > -80))
        return 0;
    x = lesser(x, 80);
    twos = (int)(x * 1.442695f + (x < 0 ? -0.5f : 0.5f));
    rest = x - (float)twos * 0.6931472f;
    power = 1 + rest * (1 + rest * (0.5f + rest * (0.1666667f + rest * (0.0419f + rest / 120))));
    base = twos < 0 ? 0.5f : 2;
    for (twos = twos < 0 ? -twos : twos; twos > 1; twos /= 2, base *= base)
        if (twos % 2)
            power *= base;
    return twos ? power * base : power;
}

static float square_root(float x)
{
    float scale = 1, root = 1.5f;
    int turn;
    if (!(x > 1e-30f))
        return 0;
    for (x = lesser(x, 1e30f); x > 4; x *= 0.25f)
        scale *= 2;
    for (; x < 1; x *= 4)
        scale *= 0.5f;
    for (turn = 0; turn < 4; turn++)
        root = 0.5f * (root + x / root);
    return scale * root;
}

#if HAS_LSTM || HAS_COUNTED_POSITIONS
static float sigmoid(float x) { return 1 / (1 + exponential(-x)); }

static float hyperbolic_tangent(float x) { return 2 * sigmoid(2 * x) - 1; }
#endif
