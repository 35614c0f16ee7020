/* Distribution functions for scoring, so that it need not import scipy.special.
 *
 * The gamma and beta laws find the smaller tail without a subtraction, in one of three ways: a
 * uniform expansion about the mean when the shapes are large, a power series when the shape is so
 * small that nearly all the mass is at 0, and otherwise a series or a continued fraction. */
#ifndef SQ_DISTRIBUTIONS_H
#define SQ_DISTRIBUTIONS_H

#include <math.h>

#define TWO_PI 6.283185307179586
#define ROOT_HALF 0.7071067811865476
#define NEGLIGIBLE 1e-15 /* a term, relative to its sum */
#define MOST_TERMS 300   /* no sum needs half as many */
#define SMALL_SHAPE 0.1
#define LARGE_SHAPE 25.0
#define STIRLING_FROM 10.0
#define UNIFORM_TERMS 20
#define UNIFORM_REACH 0.32 /* in deviance over shape: a quarter of the radius of convergence */

static inline double polynomial(const double *c, int degree, double x)
{
    double sum = c[degree];
    for (int k = degree - 1; k >= 0; k--)
        sum = sum * x + c[k];
    return sum;
}

static double sq_normal_cdf(double x) { return erfc(-x * ROOT_HALF) / 2; }

/* The rational approximations of Wichura's AS 241: each numerator, then its denominator. */
static double sq_normal_quantile(double p)
{
    static const double c[6][8] = {
        {3.3871328727963666080, 133.14166789178437745, 1971.5909503065514427, 13731.693765509461125,
         45921.953931549871457, 67265.770927008700853, 33430.575583588128105, 2509.0809287301226727},
        {1, 42.313330701600911252, 687.18700749205790830, 5394.1960214247511077,
         21213.794301586595867, 39307.895800092710610, 28729.085735721942674, 5226.4952788528545610},
        {1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550, 3.64784832476320460504,
         1.27045825245236838258, 0.241780725177450611770, 2.27238449892691845833e-2, 7.74545014278341407640e-4},
        {1, 2.05319162663775882187, 1.67638483018380384940, 0.689767334985100004550,
         0.148103976427480074590, 1.51986665636164571966e-2, 5.47593808499534494600e-4, 1.05075007164441684324e-9},
        {6.65790464350110377720, 5.46378491116411436990, 1.78482653991729133580, 0.296560571828504891230,
         2.65321895265761230930e-2, 1.24266094738807843860e-3, 2.71155556874348757815e-5, 2.01033439929228813265e-7},
        {1, 0.599832206555887937690, 0.136929880922735805310, 1.48753612908506148525e-2,
         7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7, 2.04426310338993978564e-15},
    };
    double q = p - 0.5, r = 0.180625 - q * q;
    if (r >= 0)
        return q * polynomial(c[0], 7, r) / polynomial(c[1], 7, r);
    if (!(p > 0 && p < 1))
        return p == 0 ? -INFINITY : p == 1 ? INFINITY : NAN;
    r = sqrt(-log(q < 0 ? p : 1 - p));
    int row = r <= 5 ? 2 : 4;
    r -= r <= 5 ? 1.6 : 5;
    return copysign(polynomial(c[row], 7, r) / polynomial(c[row + 1], 7, r), q);
}

/* Stirling's series for log Gamma(a) ends in 1/a times this polynomial in 1/a^2. */
static const double stirling[] = {1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156};

/* a^a exp(-a) / Gamma(a), the peak of the density of the logarithm of a gamma variable. */
static inline double gamma_peak(double a)
{
    double c = a, product = 1;
    for (; c < STIRLING_FROM; c++)
        product *= c;
    double shift = c > a ? a * log(a) - c * log(c) + (c - a) : 0;
    return product * sqrt(c / TWO_PI) * exp(shift - polynomial(stirling, 6, 1 / (c * c)) / c);
}

/* log Gamma(a + h) - log Gamma(a), with an error in proportion to a small h. */
static double log_rising(double a, double h)
{
    double excess = 0, value = 0, slope = 0;
    for (; a < STIRLING_FROM; a++)
        excess += (1 + excess) * (h / a);
    double u = 1 / a, v = 1 / (a + h);
    for (int k = 6; k >= 0; k--) { /* the polynomial at u^2, and its divided difference to v^2 */
        slope = slope * v * v + value;
        value = value * u * u + stirling[k];
    }
    double remainder = -h * u * v * (value + v * (u + v) * slope);
    return (a - 0.5) * log1p(h / a) + h * (log(a + h) - 1) + remainder - log1p(excess);
}

/* gap - a log(n x / a), where gap = n x - a: how far the log density is below its peak. */
static inline double deviance(double a, double gap, double n, double x)
{
    static const double odd[] = {1. / 3, 1. / 5, 1. / 7, 1. / 9, 1. / 11, 1. / 13, 1. / 15, 1. / 17, 1. / 19};
    if (fabs(gap) < a / 4) { /* log(1 + u) = 2 atanh(v), whose first term cancels */
        double u = gap / a, v = u / (2 + u);
        return a * v * (u - 2 * v * v * polynomial(odd, 8, v * v));
    }
    double ratio = n / a * x;
    return gap - a * (isnormal(ratio) ? log(ratio) : log(n) - log(a) + log(x));
}

/* Temme's variable z has deviance = shape z^2 / 2. For a beta law of mean p = 1 - q, at x = p + p q u,
 * its density is a normal one times z / u, and u u' = z (1 + q u)(1 - p u). That gives the Taylor
 * coefficients f of z / u, through those of v = u / z and w = v^2. The gamma law is p = 0. */
static void uniform_coefficients(double p, double *f)
{
    double v[UNIFORM_TERMS], w[UNIFORM_TERMS];
    f[0] = v[0] = w[0] = 1;
    for (int k = 1; k < UNIFORM_TERMS; k++) {
        double square = 0, product = 0;
        for (int j = 1; j < k; j++) {
            square += v[j] * v[k - j];
            product += v[j] * f[k - j];
        }
        w[k] = ((1 - 2 * p) * v[k - 1] - (k > 1 ? p * (1 - p) * w[k - 2] : 0)) * (2.0 / (k + 2));
        v[k] = (w[k] - square) / 2;
        f[k] = -product - v[k];
    }
}

/* Integrating that density by parts lowers each power of z by two, until a normal tail is left. */
static inline double uniform_tail(const double *f, double shape, double fall, double gap, int upper)
{
    double root = copysign(sqrt(fall), gap), inverse = 1 / shape, z = root * sqrt(2 * inverse);
    double sum = 0, next = 0, after = 0, side = upper ? 1 : -1;
    if (fall > 700) /* where the two terms are too coarse to subtract */
        return side * gap > 0 ? 0 : 1;
    for (int k = UNIFORM_TERMS - 1; k > 0; k--) {
        double g = f[k] + (k + 1) * inverse * after;
        sum = sum * z + g;
        after = next;
        next = g;
    }
    return erfc(side * root) / 2 + side * exp(-fall) * sum * sqrt(inverse / TWO_PI) / (1 + inverse * after);
}

/* The lower tail is exp(front) (1 + a sum_k (1 - b)_k x^k / (k! (a + k))), for k from 1. The gamma law
 * is the limit x = 0 at a given bx. Both factors are 1 + O(a), so the 1 can be taken out exactly. */
static double small_shape_tail(double a, double front, double x, double bx, int upper)
{
    double term = 1, sum = 0;
    for (int k = 1; k < MOST_TERMS && fabs(term) > NEGLIGIBLE; k++) {
        term *= x - bx / k;
        sum += term / (a + k);
    }
    double log_lower = front + log1p(a * sum);
    return upper ? fabs(expm1(log_lower)) : exp(log_lower);
}

/* b0 + a1 / (b1 + a2 / (b2 + ...)), as the sum of the steps between convergents. */
typedef struct { double value, step, ratio; } fraction;

static inline fraction begin_fraction(double b0) { return (fraction){b0, -1, 1}; }

/* Takes in the k-th pair, and says whether more are needed. */
static inline int extend_fraction(fraction *f, int k, double ak, double bk)
{
    double carried = ak * f->ratio;
    f->ratio = 1 / (k > 1 ? bk + carried : bk);
    f->step *= -carried * f->ratio;
    f->value += f->step;
    return k < MOST_TERMS && fabs(f->step) > NEGLIGIBLE * fabs(f->value);
}

static double gamma_coefficients[UNIFORM_TERMS];

static void sq_prepare_distributions(void) { uniform_coefficients(0, gamma_coefficients); }

static double sq_gamma_tail(double a, double x, int upper)
{
    if (!(a >= 0 && x >= 0) || (a == x && (a == 0 || isinf(a))))
        return NAN;
    if (a == 0 || x == 0 || isinf(a) || isinf(x))
        return upper ? x < a : x > a;
    double gap = x - a;
    if (a < SMALL_SHAPE && gap < 3)
        return small_shape_tail(a, a * log(x) - log_rising(1, a), 0, x, upper);
    double fall = deviance(a, gap, 1, x);
    if (a >= LARGE_SHAPE && fall < UNIFORM_REACH * a)
        return uniform_tail(gamma_coefficients, a, fall, gap, upper);
    double weight = gamma_peak(a) * exp(-fall);
    if (weight == 0)
        return upper ? x < a : x > a;
    if (gap < 3) { /* past the mean, since the fraction is slow there */
        double term = 1, sum = 1;
        for (int k = 1; k < MOST_TERMS && term > NEGLIGIBLE * sum; k++) {
            term *= x / (a + k);
            sum += term;
        }
        return upper ? 1 - weight * sum / a : weight * sum / a;
    }
    fraction f = begin_fraction(gap + 1); /* Legendre's */
    for (int k = 1; extend_fraction(&f, k, k * (a - k), gap + (2 * k + 1)); k++)
        ;
    return upper ? weight / f.value : 1 - weight / f.value;
}

/* For x = 1 - y under about the mean, and gap = (a + b) x - a. */
static double beta_tail(double a, double b, double x, double y, double gap, int upper)
{
    if (a < SMALL_SHAPE)
        return small_shape_tail(a, a * log(x) + log_rising(b, a) - log_rising(1, a), x, b * x, upper);
    double n = a + b, shape = a * (b / n), fall = deviance(a, gap, n, x) + deviance(b, -gap, n, y);
    if (shape >= LARGE_SHAPE && fall < UNIFORM_REACH * shape) {
        double coefficients[UNIFORM_TERMS];
        uniform_coefficients(a / n, coefficients);
        return uniform_tail(coefficients, shape, fall, gap, upper);
    }
    double weight = gamma_peak(a) / gamma_peak(n) * gamma_peak(b) * exp(-fall);
    if (weight == 0)
        return upper;
    /* DiDonato and Morris's contraction of the usual fraction, in which nothing cancels as x nears 1. */
    fraction f = begin_fraction(a / (a + 1) * (1 - gap));
    for (int k = 1, more = 1; more; k++) {
        double inverse = 1 / (a + (2 * k - 1)), shared = (b - k) * x * inverse * k;
        more = extend_fraction(&f, k, (a + (k - 1)) * inverse * shared * ((n + (k - 1)) * x),
                               k + shared + (a + k) / (a + (2 * k + 1)) * (1 - gap + k * (1 + y)));
    }
    return upper ? 1 - weight / f.value : weight / f.value;
}

static double sq_beta_cdf(double a, double b, double x)
{
    if (!(a >= 0 && b >= 0 && x >= 0 && x <= 1) || (a == b && (a == 0 || isinf(a))))
        return NAN;
    if (x == 0 || x == 1)
        return x == 1;
    if (a == 0 || b == 0 || isinf(a) || isinf(b))
        return a < b;
    if (isinf(a + b)) /* the law is a step, and halving does not move it */
        a /= 2, b /= 2;
    /* The rounding of a + b alone would swamp the gap when the shapes are large. */
    double n = a + b, lost = fmin(a, b) - (n - fmax(a, b)), gap = fma(n, x, -a) + lost * x;
    return gap < 1 - 2 * x ? beta_tail(a, b, x, 1 - x, gap, 0) : beta_tail(b, a, 1 - x, x, -gap, 1);
}

/* The second count exceeds the first by k with chance exp(-first - second) (second / mean)^k I_k(2 mean),
 * for the geometric mean. Miller's backward recurrence gives the I_k up to a factor, which
 * I_0 + 2 I_1 + 2 I_2 + ... = exp(2 mean) settles. It runs on I_k (unit / mean)^k, which stays in range. */
static double sq_poisson_less(double first, double second)
{
    if (!(first >= 0 && second >= 0) || (isinf(first) && isinf(second)))
        return NAN;
    if (isinf(first) || isinf(second))
        return first < second;
    double a = sqrt(first), b = sqrt(second), mean = a * b;
    if (mean > 1e4) /* square roots of such counts are nearly normal */
        return sq_normal_cdf((b - a - 0.5 / (a + b)) / ROOT_HALF);
    int direct = second <= fmax(first, 1); /* otherwise the opposite event is the rarer */
    double unit = fmax(mean, 1), inverse = 1 / unit, shrink = mean / unit;
    double ratio = (direct ? second : first) / unit, term = 1, above = 0, sum = 0, total = 0;
    for (int k = 18 + (int)(11 * sqrt(mean)); k > 0; k--) {
        double below = k * inverse * term + shrink * shrink * above;
        sum = (sum + term) * ratio;
        total = (total + term) * shrink;
        above = term;
        term = below;
    }
    double factor = exp(-(a - b) * (a - b)), whole = term + 2 * total;
    return direct ? factor * (sum / whole) : 1 - factor * ((term + sum) / whole);
}

/* The power series, until the least term of the asymptotic one is negligible. */
static double sq_bessel_i0e(double x)
{
    x = fabs(x);
    int small = x < 18;
    double term = 1, sum = 1, step = small ? x * x / 4 : 0.5 / x;
    for (double k = 1; k < MOST_TERMS && term > NEGLIGIBLE * sum; k++) {
        term *= small ? step / (k * k) : step * (k - 0.5) * (k - 0.5) / k;
        sum += term;
    }
    return small ? sum * exp(-x) : sum / sqrt(TWO_PI) / sqrt(x);
}

#endif
