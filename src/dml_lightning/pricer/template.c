/* A pricer from dml-lightning $version. This file is C99 and C++, and needs only libm.
 *
 *     int ${name}_evaluate(const double *inputs, double *price, double *sensitivities, double *gamma);
 *
 * inputs         ${NAME}_INPUTS numbers, in the order of ${name}_input_names. The spots come first.
 * price          Receives the price.
 * sensitivities  Receives the derivative by each input, so the deltas come first.
 * gamma          Receives the ${NAME}_ASSETS x ${NAME}_ASSETS second derivatives by the spots.
 *
 * Pass NULL for an output that you do not need, which saves its time. The result is 1 if the
 * inputs lie outside the domain or hold a NaN, and else 0. Do not trust a row that gives 1.
 *
 * It allocates nothing and writes only to its outputs and to about $stack kB of stack, so any number
 * of threads may call it. Compile it without -ffast-math, which would hide a NaN from the flag.
 *
 * Compile it on its own, or #include it in one source file. For the declarations alone, define
 * ${NAME}_DECLARATIONS before you include it.
 */
#ifndef ${NAME}_INPUTS
#define ${NAME}_INPUTS $inputs
#define ${NAME}_ASSETS $assets
#ifdef __cplusplus
extern "C" {
#endif
extern const char *const ${name}_input_names[${NAME}_INPUTS]; /* in UTF-8 */
int ${name}_evaluate(const double *inputs, double *price, double *sensitivities, double *gamma);
#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_DECLARATIONS
#include <math.h>

enum {
    ${NAME}_AXES = $axes,   /* the inputs of a network */
    ${NAME}_WIDTH = $width, /* the units of a hidden layer */
    ${NAME}_DEPTH = $depth,
    ${NAME}_REGIONS = $regions, /* that the transform of each input stretches */
    ${NAME}_BARRIERS = $barriers_count, /* that cut the domain */
    ${NAME}_KNOCK_OUTS = $knock_outs_count,
    ${NAME}_NONNEGATIVE = $nonnegative, /* the contract never pays a negative amount */
    ${NAME}_FLAT_FLOOR = $flat_floor, /* a price that is raised to 0 has no derivatives */
    ${NAME}_NETWORKS = $networks /* the price is their mean */
};

/* A matrix has a row for each of its inputs. */
struct ${name}_network {
    double regions[${NAME}_INPUTS][${NAME}_REGIONS][3]; /* centre, slope and height */
    double input_mean[${NAME}_INPUTS];
    double projection[${NAME}_INPUTS * ${NAME}_AXES];
    double matrices[(${NAME}_AXES + (${NAME}_DEPTH - 1) * ${NAME}_WIDTH) * ${NAME}_WIDTH];
    double biases[${NAME}_DEPTH][${NAME}_WIDTH];
    double last[${NAME}_WIDTH];
    double last_bias, price_mean, price_scale;
};

/* What the pass from the inputs to the price leaves for the derivatives. */
struct ${name}_trace {
    double rate[${NAME}_INPUTS], curve[${NAME}_INPUTS]; /* the transform's first and second derivative */
    double slope[${NAME}_DEPTH][${NAME}_WIDTH];         /* the activation's first */
    double curvature[${NAME}_DEPTH][${NAME}_WIDTH];     /* and its second */
    double adjoint[${NAME}_DEPTH][${NAME}_WIDTH];       /* the output's, by each unit */
    double gradient[${NAME}_INPUTS];                    /* the output's, by each transformed input */
};

const char *const ${name}_input_names[${NAME}_INPUTS] = {$names};

static const double ${name}_low[${NAME}_INPUTS] = $low;
static const double ${name}_high[${NAME}_INPUTS] = $high;
static const double ${name}_centre[${NAME}_INPUTS] = $centre;
static const double ${name}_ellipsoid[${NAME}_INPUTS * ${NAME}_INPUTS] = $ellipsoid;
static const double ${name}_logarithmic[${NAME}_INPUTS] = $logarithmic;
/* Affine forms: a slope by each input, then a constant. The rebate's are its amount, rate and years. */
static const double ${name}_barriers[${NAME}_BARRIERS][${NAME}_INPUTS + 1] = $barriers;
static const double ${name}_knock_outs[${NAME}_KNOCK_OUTS][${NAME}_INPUTS + 1] = $knock_outs;
static const double ${name}_rebate[3][${NAME}_INPUTS + 1] = $rebate;
static const struct ${name}_network ${name}_networks[${NAME}_NETWORKS] = $weights;

/* Returns $activation(x), and writes its first two derivatives. */
static inline double ${name}_activate(double x, double *slope, double *curvature)
{
$activate
}

/* to = from @ matrix */
static inline void ${name}_forward(const double *matrix, int rows, int columns, const double *from, double *to)
{
    for (int j = 0; j < columns; j++) to[j] = 0;
    for (int i = 0; i < rows; i++) {
        const double factor = from[i];
        for (int j = 0; j < columns; j++) to[j] += factor * matrix[i * columns + j];
    }
}

/* to = matrix @ from. Four sums keep the processor from waiting on one. */
static inline void ${name}_backward(const double *matrix, int rows, int columns, const double *from, double *to)
{
    for (int i = 0; i < rows; i++, matrix += columns) {
        double sums[4] = {0, 0, 0, 0};
        for (int j = 0; j + 4 <= columns; j += 4)
            for (int k = 0; k < 4; k++) sums[k] += matrix[j + k] * from[j + k];
        for (int j = columns - columns % 4; j < columns; j++) sums[0] += matrix[j] * from[j];
        to[i] = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    }
}

/* The matrix of a hidden layer after the first. */
static inline const double *${name}_matrix(const struct ${name}_network *net, int layer)
{
    return net->matrices + (${NAME}_AXES + (layer - 1) * ${NAME}_WIDTH) * ${NAME}_WIDTH;
}

/* One network's output. */
static double ${name}_output(const struct ${name}_network *net, const double *inputs, struct ${name}_trace *trace)
{
    double transformed[${NAME}_INPUTS], axes[${NAME}_AXES], sums[${NAME}_WIDTH], units[${NAME}_WIDTH], output;
    for (int i = 0; i < ${NAME}_INPUTS; i++) {
        transformed[i] = inputs[i];
        trace->rate[i] = 1;
        trace->curve[i] = 0;
        for (int b = 0; b < ${NAME}_REGIONS; b++) {
            const double slope = net->regions[i][b][1], height = net->regions[i][b][2];
            if (slope > 0) {
                const double distance = slope * (inputs[i] - net->regions[i][b][0]);
                const double root = sqrt(1 + distance * distance), rate = slope / root;
                transformed[i] += height * copysign(log(fabs(distance) + root), distance);
                trace->rate[i] += height * rate;
                trace->curve[i] -= height * rate * rate * distance / root;
            }
        }
        transformed[i] -= net->input_mean[i];
    }
    ${name}_forward(net->projection, ${NAME}_INPUTS, ${NAME}_AXES, transformed, axes);
    ${name}_forward(net->matrices, ${NAME}_AXES, ${NAME}_WIDTH, axes, sums);
    for (int layer = 0; layer < ${NAME}_DEPTH; layer++) {
        if (layer > 0) ${name}_forward(${name}_matrix(net, layer), ${NAME}_WIDTH, ${NAME}_WIDTH, units, sums);
        for (int j = 0; j < ${NAME}_WIDTH; j++)
            units[j] = ${name}_activate(sums[j] + net->biases[layer][j], &trace->slope[layer][j], &trace->curvature[layer][j]);
    }
    ${name}_backward(net->last, 1, ${NAME}_WIDTH, units, &output);
    return output + net->last_bias;
}

/* From the derivatives by the first layer's sums to those by the transformed inputs. */
static void ${name}_to_inputs(const struct ${name}_network *net, const double *sums, double *inputs)
{
    double axes[${NAME}_AXES];
    ${name}_backward(net->matrices, ${NAME}_AXES, ${NAME}_WIDTH, sums, axes);
    ${name}_backward(net->projection, ${NAME}_INPUTS, ${NAME}_AXES, axes, inputs);
}

/* Fills in the trace's adjoints and gradient. */
static void ${name}_differentiate(const struct ${name}_network *net, struct ${name}_trace *trace)
{
    double sums[${NAME}_WIDTH];
    for (int j = 0; j < ${NAME}_WIDTH; j++) trace->adjoint[${NAME}_DEPTH - 1][j] = net->last[j];
    for (int layer = ${NAME}_DEPTH - 1; layer >= 0; layer--) {
        for (int j = 0; j < ${NAME}_WIDTH; j++) sums[j] = trace->adjoint[layer][j] * trace->slope[layer][j];
        if (layer > 0) ${name}_backward(${name}_matrix(net, layer), ${NAME}_WIDTH, ${NAME}_WIDTH, sums, trace->adjoint[layer - 1]);
    }
    ${name}_to_inputs(net, sums, trace->gradient);
}

/* The derivative of the trace's gradient by one transformed input: both passes, differentiated. */
static void ${name}_second(const struct ${name}_network *net, const struct ${name}_trace *trace, int input, double *row)
{
    double tangent[${NAME}_DEPTH][${NAME}_WIDTH], units[${NAME}_WIDTH], sums[${NAME}_WIDTH];
    ${name}_forward(net->matrices, ${NAME}_AXES, ${NAME}_WIDTH, net->projection + input * ${NAME}_AXES, tangent[0]);
    for (int layer = 1; layer < ${NAME}_DEPTH; layer++) {
        for (int j = 0; j < ${NAME}_WIDTH; j++) units[j] = tangent[layer - 1][j] * trace->slope[layer - 1][j];
        ${name}_forward(${name}_matrix(net, layer), ${NAME}_WIDTH, ${NAME}_WIDTH, units, tangent[layer]);
    }
    for (int j = 0; j < ${NAME}_WIDTH; j++) units[j] = 0;
    for (int layer = ${NAME}_DEPTH - 1; layer >= 0; layer--) {
        for (int j = 0; j < ${NAME}_WIDTH; j++)
            sums[j] = units[j] * trace->slope[layer][j] + trace->adjoint[layer][j] * trace->curvature[layer][j] * tangent[layer][j];
        if (layer > 0) ${name}_backward(${name}_matrix(net, layer), ${NAME}_WIDTH, ${NAME}_WIDTH, sums, units);
    }
    ${name}_to_inputs(net, sums, row);
}

static double ${name}_affine(const double *form, const double *inputs)
{
    double sum = 0;
    for (int i = 0; i < ${NAME}_INPUTS; i++) sum += form[i] * inputs[i];
    return sum + form[${NAME}_INPUTS];
}

/* Whether the spot is at or beyond a continuous barrier that knocks out. */
static int ${name}_is_dead(const double *inputs)
{
    for (int k = 0; k < ${NAME}_KNOCK_OUTS; k++)
        if (${name}_affine(${name}_knock_outs[k], inputs) <= 0) return 1;
    return 0;
}

/* Returns the discounted rebate, and writes its derivatives. */
static double ${name}_dead_value(const double *inputs, double *sensitivities)
{
    const double *by_amount = ${name}_rebate[0], *by_rate = ${name}_rebate[1], *by_years = ${name}_rebate[2];
    const double amount = ${name}_affine(by_amount, inputs), rate = ${name}_affine(by_rate, inputs);
    const double years = ${name}_affine(by_years, inputs), discount = exp(-rate * years);
    for (int i = 0; sensitivities && i < ${NAME}_INPUTS; i++)
        sensitivities[i] = discount * (by_amount[i] - amount * (by_rate[i] * years + rate * by_years[i]));
    return amount * discount;
}

/* Whether an input, from the first that is given, lies beyond its ends or is a NaN. */
static int ${name}_beyond_box(const double *inputs, int first)
{
    for (int i = first; i < ${NAME}_INPUTS; i++)
        if (!(inputs[i] >= ${name}_low[i] && inputs[i] <= ${name}_high[i])) return 1;
    return 0;
}

/* The domain is a box, cut by barriers and by an ellipsoid. */
static int ${name}_outside(const double *inputs)
{
    double offsets[${NAME}_INPUTS], axes[${NAME}_INPUTS], square = 0;
    if (${name}_beyond_box(inputs, 0)) return 1;
    for (int k = 0; k < ${NAME}_BARRIERS; k++)
        if (${name}_affine(${name}_barriers[k], inputs) < 0) return 1;
    for (int i = 0; i < ${NAME}_INPUTS; i++)
        offsets[i] = ${name}_logarithmic[i] > 0 ? log(inputs[i] / ${name}_centre[i]) : inputs[i] - ${name}_centre[i];
    ${name}_forward(${name}_ellipsoid, ${NAME}_INPUTS, ${NAME}_INPUTS, offsets, axes);
    for (int i = 0; i < ${NAME}_INPUTS; i++) square += axes[i] * axes[i];
    return square > 1;
}

int ${name}_evaluate(const double *inputs, double *price, double *sensitivities, double *gamma)
{
    struct ${name}_trace trace;
    double row[${NAME}_INPUTS], second[${NAME}_INPUTS], total = 0;
    for (int i = 0; i < ${NAME}_INPUTS; i++) row[i] = inputs[i]; /* an output may overwrite them */
    for (int i = 0; sensitivities && i < ${NAME}_INPUTS; i++) sensitivities[i] = 0;
    for (int i = 0; gamma && i < ${NAME}_ASSETS * ${NAME}_ASSETS; i++) gamma[i] = 0;
    if (${name}_is_dead(row)) {
        total = ${name}_dead_value(row, sensitivities);
        if (price) *price = total;
        return ${name}_beyond_box(row, 1); /* it is exact at any spot */
    }
    for (int n = 0; n < ${NAME}_NETWORKS; n++) {
        const struct ${name}_network *net = &${name}_networks[n];
        const double scale = net->price_scale / (double)${NAME}_NETWORKS;
        const double value = net->price_mean + net->price_scale * ${name}_output(net, row, &trace);
        if (${NAME}_FLAT_FLOOR != 0 && value < 0) continue;
        total += ${NAME}_NONNEGATIVE != 0 && value < 0 ? 0 : value;
        if (sensitivities || gamma) ${name}_differentiate(net, &trace);
        for (int i = 0; sensitivities && i < ${NAME}_INPUTS; i++)
            sensitivities[i] += scale * trace.gradient[i] * trace.rate[i];
        for (int i = 0; gamma && i < ${NAME}_ASSETS; i++) {
            ${name}_second(net, &trace, i, second);
            for (int j = 0; j < ${NAME}_ASSETS; j++)
                gamma[i * ${NAME}_ASSETS + j] += scale * second[j] * trace.rate[i] * trace.rate[j];
            gamma[i * ${NAME}_ASSETS + i] += scale * trace.gradient[i] * trace.curve[i];
        }
    }
    if (price) *price = total / (double)${NAME}_NETWORKS;
    return ${name}_outside(row);
}
#endif
