/* guard: a safety shield, written by SafeShield $version. guard.h says what it was made from.
 *
 * Each function is the translation of the kernel that is named above it. Every loop counts to an end that is
 * fixed before it starts, and its comment gives the bound.
 */
#include "guard.h"

#include <float.h>
#include <math.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) \
    || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST)
#error "The proofs rest on NaN, infinity and the order of sums. Compile this file without -ffast-math or its parts."
#endif
#if DBL_MANT_DIG < 53
#error "The allowance for rounding needs a double of 64 bits."
#endif
typedef char guard_needs_constants_in_double_precision[sizeof(1.0) == sizeof(double) ? 1 : -1];

/* A fused multiply-add is no less exact, but it would not round as Python does. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#endif

$structs

$constants

/* Where GCC unrolls a loop whose count is in the state, it warns of turns that no run reaches. To check the
 * indices on real runs, build the self-test with -fsanitize=address,undefined. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Warray-bounds"
#endif

$kernels

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic pop
#endif

/* The functions of guard.h */

static void guard_clear(void *memory, size_t size)
{
    unsigned char *bytes = (unsigned char *)memory;
    for (size_t k = 0; k < size; k++) { /* a turn for each byte of one record */
        bytes[k] = 0;
    }
}

static void guard_prepare_state(guard_state *state)
{
$first_state
}

static void guard_prepare_work(guard_work *work)
{
$first_work
}

static int guard_check_settings(const guard_setting *settings, int count)
{
    if (count < 0 || count > GUARD_PARAMETERS) {
        return GUARD_ERROR_PARAMETER;
    }
    return count > 0 && !settings ? GUARD_ERROR_NULL : GUARD_OK;
}

static int guard_enter(const guard_state *state, guard_work *work, const void *argument)
{
    if (!state || !work || !argument) {
        return GUARD_ERROR_NULL;
    }
    guard_prepare_work(work);
    return state->mark == GUARD_MARK ? GUARD_OK : GUARD_ERROR_NOT_RESET;
}

int guard_reset(guard_state *state, guard_work *work)
{
    return guard_reset_with(state, work, 0, 0, 0, 0);
}

int guard_reset_with(guard_state *state, guard_work *work, const double *center, const double *half_widths,
    const guard_setting *settings, int count)
{
    int error = !state || !work || !center != !half_widths ? GUARD_ERROR_NULL : GUARD_OK;
    error = error ? error : guard_check_settings(settings, count);
    if (error) {
        return error;
    }
    guard_clear(work, sizeof *work);
    guard_prepare_work(work);
    error = (int)$check_episode;
    if (error) {
        return error;
    }
    guard_clear(state, sizeof *state);
    guard_prepare_state(state);
    $reset;
    state->mark = GUARD_MARK;
    return GUARD_OK;
}

int guard_observe(guard_state *state, guard_work *work, const double *reading)
{
    return guard_observe_with(state, work, reading, 0, 0, 0);
}

int guard_observe_with(guard_state *state, guard_work *work, const double *reading,
    const guard_setting *settings, int count, const double *applied)
{
    int error = guard_enter(state, work, reading);
    error = error ? error : guard_check_settings(settings, count);
    if (error) {
        return error;
    }
    return (int)$observe;
}

static int guard_refuse(int error, const guard_state *state, guard_decision *decision)
{
    static const double reference[GUARD_INPUTS] = {$reference};
    const double *held = state && state->mark == GUARD_MARK ? state->shield.latest_input : reference;
    guard_clear(decision, sizeof *decision);
    for (int i = 0; i < GUARD_INPUTS; i++) { /* GUARD_INPUTS turns */
        decision->input[i] = held[i];
    }
    decision->status = GUARD_NO_CLAIM;
$if choices
    decision->choice = -1;
$end
    return error;
}

int guard_filter(guard_state *state, guard_work *work, const double *desired, guard_decision *decision)
{
    int error = guard_enter(state, work, desired);
    if (!decision) {
        return GUARD_ERROR_NULL;
    }
    error = error ? error : (int)$filter;
    if (error) {
        return guard_refuse(error, state, decision);
    }
    for (int i = 0; i < GUARD_INPUTS; i++) { /* GUARD_INPUTS turns */
        decision->input[i] = state->shield.port.applied_action[i];
    }
    for (int j = 0; j < GUARD_BARRIERS; j++) { /* GUARD_BARRIERS turns */
        decision->limiting[j] = state->shield.answer.limiting.item[j] != 0;
    }
    decision->status = (int)state->shield.port.verdict.status;
    decision->certified = state->shield.port.verdict.certified;
    decision->assured = state->shield.port.verdict.assured;
    decision->intervened = state->shield.port.verdict.intervened;
    decision->correction = state->shield.port.verdict.correction;
    decision->feasible = state->shield.port.verdict.feasible;
    decision->bounds_broken = state->shield.port.verdict.bounds_broken;
    decision->decay_gave_way = state->shield.port.verdict.decay_gave_way;
    decision->kept_plan = state->shield.port.verdict.kept_plan;
$if choices
    decision->choice = (int)state->shield.port.choice;
$end
    return GUARD_OK;
}

$if choices
int guard_allowed(guard_state *state, guard_work *work, bool *mask)
{
    int error = guard_enter(state, work, mask);
    error = error ? error : (int)$allowed;
    if (error && mask) {
        guard_clear(mask, GUARD_CHOICES * sizeof *mask);
    }
    return error;
}

$end
int guard_status(const guard_state *state)
{
    if (!state) {
        return GUARD_ERROR_NULL;
    }
    return state->mark == GUARD_MARK ? (int)state->shield.port.verdict.status : (int)GUARD_ERROR_NOT_RESET;
}

int guard_estimate(const guard_state *state, double *estimate, double *half_widths)
{
    int status = guard_status(state);
    if (status < 0) {
        return status;
    }
    if (!state->shield.readings) {
        return GUARD_ERROR_NO_READING;
    }
    for (int i = 0; i < GUARD_STATES; i++) { /* GUARD_STATES turns */
        if (estimate) {
            estimate[i] = state->shield.belief.estimate[i];
        }
        if (half_widths) {
            half_widths[i] = state->shield.belief.half_widths[i];
        }
    }
    return GUARD_OK;
}
