// FMI 2.0, for model exchange and co-simulation, of the linear model
//
//     E x' = A x + B u,  y = C x + D u,  x(0) = X0 z,
//
// or of its discrete counterpart. model.h holds the numbers, and states the bound of the error.
// A step of co-simulation is exact for inputs and parameters that are held, whatever its length.

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

#if DBL_MANT_DIG < 53
#error "Here double has fewer than 64 bits, so slow states would stall. Export the model as C in single precision."
#endif

// gcc's -fsingle-precision-constant would round the model's numbers, and no macro tells of it.
typedef char compile_without_single_precision_constants[sizeof 1.0 == sizeof(double) ? 1 : -1];

// A term of an entry of the matrix [A B E; C D 0]: the value times one of the weights, which depend on the parameters.
typedef struct { int weight, row, column; double value; } Term;

#include "model.h"

// Value references count the variables in this order.
enum {
    U = 0, PARAMETER = U + INPUTS, Z = PARAMETER + PARAMETERS, X = Z + COEFFICIENTS, Y = X + STATES,
    DERIVATIVE = Y + OUTPUTS, VARIABLES = DERIVATIVE + STATES
};
enum { E = STATES + INPUTS, COLUMNS = E + STATES };  // the column at which E begins, and the end

#define TAYLOR_TERMS 12   // reach rounding level for a matrix of norm TAYLOR_NORM
#define TAYLOR_NORM 0.125
#define SAME_SAMPLE 1e-6  // a time this close to a sample, in samples, is that sample

typedef double Square[STATES][STATES];

// All that changes in a simulation. A copy of it is an FMU state.
typedef struct {
    double values[VARIABLES];
    double system[STATES + OUTPUTS][COLUMNS];  // with E solved for
    Square change, integral;                   // exp(A h) - I, and the integral of exp(A t) up to h
    double h;                                  // zero if these two are out of date
    double lag;                                // of the state behind the importer's time
    double phase, sampled[INPUTS + 1];         // in discrete time: samples since the last one, and its inputs
    int assembled, initializing;
} Data;

typedef struct {
    Data data;
    Square work;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[];
} Instance;

static fmi2Status fail(Instance *self, const char *message)
{
    if (self && self->logger) self->logger(self->environment, self->name, fmi2Error, "logStatusError", message);
    return fmi2Error;
}

// ---- The model ----

static double dot(const double *a, const double *b, int from, int to)
{
    double sum = 0;
    for (int j = from; j < to; j++) sum += a[j] * b[j];
    return sum;
}

// Gauss-Jordan elimination of E, with partial pivoting.
static void solve(double (*S)[COLUMNS])
{
    for (int k = 0; k < STATES; k++) {
        int best = k;
        for (int i = k; i < STATES; i++) if (fabs(S[i][E + k]) > fabs(S[best][E + k])) best = i;
        const double pivot = S[best][E + k];
        for (int j = 0; j < COLUMNS; j++) {
            const double entry = S[best][j];
            S[best][j] = S[k][j];
            S[k][j] = entry / pivot;
        }
        for (int i = 0; i < STATES; i++) {
            const double factor = S[i][E + k];
            if (i != k && factor != 0) for (int j = 0; j < COLUMNS; j++) S[i][j] -= factor * S[k][j];
        }
    }
}

static void assemble(Data *d)
{
    double weights[WEIGHTS];
    if (d->assembled) return;
    weigh(d->values + PARAMETER, weights);
    memset(d->system, 0, sizeof d->system);
    for (size_t k = 0; k < sizeof terms / sizeof *terms; k++)
        d->system[terms[k].row][terms[k].column] += weights[terms[k].weight] * terms[k].value;
    solve(d->system);
    d->assembled = 1;
    d->h = 0;
}

static void start(Data *d)
{
    for (int i = 0; i < STATES; i++) d->values[X + i] = dot(initial_basis[i], d->values + Z, 0, COEFFICIENTS);
}

static void reset(Data *d)
{
    memset(d, 0, sizeof *d);
    memcpy(d->values, defaults, X * sizeof(double));
    d->initializing = 1;
    start(d);
}

// Write A x + B u for the inputs u.
static void right_side(Data *d, const double *u, double *result)
{
    assemble(d);
    for (int b = 0; b < BLOCKS; b++)
        for (int i = blocks[b]; i < blocks[b + 1]; i++)
            result[i] = dot(d->system[i], d->values + X, blocks[b], blocks[b + 1])
                        + dot(d->system[i] + STATES, u, 0, INPUTS);
}

static double output(Data *d, int k)
{
    const double *row = d->system[STATES + k], *u = d->phase > 0 ? d->sampled : d->values + U;
#ifdef HOT_SPOT
    if (k == HOT_SPOT) return hot_spot(d->values + X, u);
#endif
    assemble(d);
    return dot(row, d->values + X, 0, STATES) + dot(row + STATES, u, 0, INPUTS);
}

// Within one block, set the target to keep * target + factor * left * right. It may be either of the two.
static void update(Instance *self, int from, int to, Square target, double keep, double factor, const double *left,
                   int left_columns, Square right)
{
    for (int i = from; i < to; i++) {
        for (int j = from; j < to; j++) self->work[i][j] = keep * target[i][j];
        for (int k = from; k < to; k++) {
            const double entry = factor * left[i * left_columns + k];
            for (int j = from; j < to; j++) self->work[i][j] += entry * right[k][j];
        }
    }
    for (int i = from; i < to; i++) memcpy(target[i] + from, self->work[i] + from, (size_t)(to - from) * sizeof(double));
}

// Scaling and squaring of exp(A h) - I, in which slow modes keep their digits.
static void discretize(Instance *self, int from, int to, double h)
{
    Data *d = &self->data;
    const double *A = (const double *)d->system, *change = (const double *)d->change;
    double norm = 0;
    int halvings = 0;
    for (int i = from; i < to; i++) {
        double sum = 0;
        for (int j = from; j < to; j++) sum += fabs(d->system[i][j]), d->integral[i][j] = d->change[i][j] = 0;
        if (sum > norm) norm = sum;
    }
    for (; norm * h > TAYLOR_NORM; halvings++) h /= 2;
    for (int k = TAYLOR_TERMS; k > 0; k--) {  // Horner's rule for h (I + A h / 2 + (A h)^2 / 6 + ...)
        update(self, from, to, d->integral, 0, h / (k + 1), A, COLUMNS, d->integral);
        for (int i = from; i < to; i++) d->integral[i][i] += h;
    }
    update(self, from, to, d->change, 0, 1, A, COLUMNS, d->integral);
    while (halvings--) {
        update(self, from, to, d->integral, 2, 1, change, STATES, d->integral);
        update(self, from, to, d->change, 2, 1, change, STATES, d->change);
    }
}

static void flow(Instance *self, double t, double h)
{
    Data *d = &self->data;
    double load[STATES], old[STATES];
    assemble(d);
    // Steps that differ by the rounding of the times share their matrices, until the differences have added up.
    h += d->lag;
    if (d->h == 0 || fabs(h - d->h) > 8 * DBL_EPSILON * (fabs(t) + h)) {
        for (int b = 0; b < BLOCKS; b++) discretize(self, blocks[b], blocks[b + 1], h);
        d->h = h;
    }
    d->lag = h - d->h;
    memcpy(old, d->values + X, sizeof old);
    for (int i = 0; i < STATES; i++) load[i] = dot(d->system[i] + STATES, d->values + U, 0, INPUTS);
    for (int b = 0; b < BLOCKS; b++)
        for (int i = blocks[b]; i < blocks[b + 1]; i++)
            d->values[X + i] += dot(d->change[i], old, blocks[b], blocks[b + 1])
                                + dot(d->integral[i], load, blocks[b], blocks[b + 1]);
}

// The inputs are read at each sample, and the outputs are held until the next one.
static void sample(Data *d, double samples)
{
    double next[STATES];
    if (d->phase == 0) memcpy(d->sampled, d->values + U, INPUTS * sizeof(double));
    const double end = d->phase + samples, whole = floor(end + SAME_SAMPLE);
    for (double k = 0; k < whole; k++) {
        right_side(d, d->sampled, next);
        memcpy(d->values + X, next, sizeof next);
        memcpy(d->sampled, d->values + U, INPUTS * sizeof(double));
    }
    d->phase = whole > 0 && end - whole < SAME_SAMPLE ? 0 : end - whole;
}

// ---- Both interfaces ----

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    reset(&((Instance *)c)->data);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    Instance *self = name ? calloc(1, sizeof(Instance) + strlen(name) + 1) : NULL;
    if (!self) return NULL;
    strcpy(self->name, name);
    if (functions) self->logger = functions->logger, self->environment = functions->componentEnvironment;
    if (!guid || strcmp(guid, GUID) || (SAMPLING_TIME > 0 && type == fmi2ModelExchange)) {
        fail(self, "The GUID or the interface is not that of this FMU's modelDescription.xml.");
        free(self);
        return NULL;
    }
    reset(&self->data);
    return self;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ((Instance *)c)->data.initializing = 0;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[])
{
    Data *d = &((Instance *)c)->data;
    for (size_t k = 0; k < count; k++) {
        const fmi2ValueReference reference = references[k];
        if (reference >= VARIABLES) return fail(c, "There is no variable of this value reference.");
        if (reference >= DERIVATIVE) right_side(d, d->values + U, d->values + DERIVATIVE);
        else if (reference >= Y) d->values[reference] = output(d, (int)reference - Y);
        values[k] = d->values[reference];
    }
    return fmi2OK;
}

static int is_among(int reference, int first, int count) { return first <= reference && reference < first + count; }

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[])
{
    Data *d = &((Instance *)c)->data;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= Y) return fail(c, "This variable cannot be set.");
        const int reference = (int)references[k], is_coefficient = is_among(reference, Z, COEFFICIENTS);
        if (values[k] == d->values[reference]) continue;
        if (!isfinite(values[k])) return fail(c, "The value is not finite.");
        if (is_coefficient && !d->initializing) return fail(c, "A coefficient of the start is fixed after initialization.");
        if (is_among(reference, PARAMETER, PARAMETERS)) {
            const int j = reference - PARAMETER;
            if (values[k] < box[j].low || values[k] > box[j].high) return fail(c, box[j].message);
            d->assembled = 0;
        }
        d->values[reference] = values[k];
        if (is_coefficient) start(d);
    }
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    if (!*state && !(*state = malloc(sizeof(Data)))) return fail(c, "There is no memory for the state.");
    memcpy(*state, &((Instance *)c)->data, sizeof(Data));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    if (!state) return fail(c, "There is no state.");
    memcpy(&((Instance *)c)->data, state, sizeof(Data));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    (void)c;
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

// ---- A state as bytes: the GUID, the data, and the checksum of these two ----

#define CHECKED_SIZE (sizeof GUID + sizeof(Data))
#define SERIALIZED_SIZE (CHECKED_SIZE + sizeof(uint64_t))

// The hash FNV-1a. It is stored in the machine's order of bytes, so it also fails where that order is another.
static uint64_t checksum(const fmi2Byte bytes[])
{
    uint64_t hash = UINT64_C(0xcbf29ce484222325);
    for (size_t k = 0; k < CHECKED_SIZE; k++) hash = (hash ^ (unsigned char)bytes[k]) * UINT64_C(0x100000001b3);
    return hash;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    (void)c, (void)state;
    *size = SERIALIZED_SIZE;
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    if (!state) return fail(c, "There is no state.");
    if (!bytes || size != SERIALIZED_SIZE) return fail(c, "The size is not that of a state of this FMU.");
    memcpy(bytes, GUID, sizeof GUID);
    memcpy(bytes + sizeof GUID, state, sizeof(Data));
    const uint64_t hash = checksum(bytes);
    memcpy(bytes + CHECKED_SIZE, &hash, sizeof hash);
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
{
    if (!bytes || size != SERIALIZED_SIZE) return fail(c, "The size is not that of a state of this FMU.");
    if (memcmp(bytes, GUID, sizeof GUID)) return fail(c, "The bytes are not a state of this FMU.");
    const uint64_t hash = checksum(bytes);
    if (memcmp(bytes + CHECKED_SIZE, &hash, sizeof hash)) return fail(c, "The bytes of the state are damaged.");
    // Unlike fmi2GetFMUstate, this always makes a new state, so the importer need not have set the pointer.
    if (!(*state = malloc(sizeof(Data)))) return fail(c, "There is no memory for the state.");
    memcpy(*state, bytes + sizeof GUID, sizeof(Data));
    return fmi2OK;
}

// ---- Co-simulation ----

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_return)
{
    Instance *self = c;
    const double sampling_time = SAMPLING_TIME;
    (void)no_return;
    if (!(h >= 0 && isfinite(h))) return fail(c, "The length of a step must be finite, and not negative.");
    if (h == 0) return fmi2OK;
    if (sampling_time > 0) sample(&self->data, h / sampling_time);
    else flow(self, t, h);
    for (int i = 0; i < STATES; i++)
        if (!isfinite(self->data.values[X + i])) return fail(c, "The state has left the range of double.");
    return fmi2OK;
}

// ---- Model exchange ----

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count)
{
    if (count != STATES) return fail(c, "This is not the number of states.");
    memcpy(((Instance *)c)->data.values + X, x, count * sizeof *x);
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count)
{
    if (count != STATES) return fail(c, "This is not the number of states.");
    memcpy(x, ((Instance *)c)->data.values + X, count * sizeof *x);
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t count)
{
    Data *d = &((Instance *)c)->data;
    if (count != STATES) return fail(c, "This is not the number of states.");
    right_side(d, d->values + U, derivatives);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count)
{
    (void)c;
    while (count--) nominals[count] = 1;
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *events)
{
    (void)c;
    memset(events, 0, sizeof *events);
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_return, fmi2Boolean *event, fmi2Boolean *end)
{
    (void)c, (void)no_return;
    *event = *end = fmi2False;
    return fmi2OK;
}

// ---- What the standard demands, and this model has no use for ----

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define NOTHING_TO_DO(name, ...) fmi2Status name(__VA_ARGS__) { return fmi2OK; }
#define UNSUPPORTED(name, ...) fmi2Status name(fmi2Component c, __VA_ARGS__) { return fail(c, #name " is not supported."); }
#define NO_VARIABLES(name, Type) \
    fmi2Status name(fmi2Component c, const fmi2ValueReference references[], size_t count, Type values[]) \
    { return count ? fail(c, "All variables are real.") : fmi2OK; }
#define NO_STATUS(name, Type) \
    fmi2Status name(fmi2Component c, const fmi2StatusKind kind, Type *value) { return fmi2Discard; }

NOTHING_TO_DO(fmi2SetDebugLogging, fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
NOTHING_TO_DO(fmi2SetupExperiment, fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real from,
              fmi2Boolean has_end, fmi2Real end)
NOTHING_TO_DO(fmi2EnterInitializationMode, fmi2Component c)
NOTHING_TO_DO(fmi2Terminate, fmi2Component c)
NOTHING_TO_DO(fmi2EnterEventMode, fmi2Component c)
NOTHING_TO_DO(fmi2EnterContinuousTimeMode, fmi2Component c)
NOTHING_TO_DO(fmi2SetTime, fmi2Component c, fmi2Real time)
NOTHING_TO_DO(fmi2GetEventIndicators, fmi2Component c, fmi2Real indicators[], size_t count)
NOTHING_TO_DO(fmi2CancelStep, fmi2Component c)
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
UNSUPPORTED(fmi2GetDirectionalDerivative, const fmi2ValueReference unknown[], size_t unknowns,
            const fmi2ValueReference known[], size_t knowns, const fmi2Real direction[], fmi2Real result[])
UNSUPPORTED(fmi2SetRealInputDerivatives, const fmi2ValueReference references[], size_t count,
            const fmi2Integer orders[], const fmi2Real values[])
UNSUPPORTED(fmi2GetRealOutputDerivatives, const fmi2ValueReference references[], size_t count,
            const fmi2Integer orders[], fmi2Real values[])
