/* guard: a safety shield, written by SafeShield $version. To change it, export it again.
 *
$description
 *
 * Memory, in bytes, at most:
 *   constants   $model_bytes
 *   state       $state_bytes, for each plant
 *   work        $work_bytes, for each thread
 *   stack       $stack_bytes in arrays, and the compiler's own frames
 * There is no heap, no global variable and no recursion. Link with libm.
 *
 * Each period, call guard_observe and then guard_filter, and hold the decision's input until the next.
 * The functions return GUARD_OK or a negative error. After an error the state is as it was.
 */
#ifndef GUARD_H_INCLUDED
#define GUARD_H_INCLUDED

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define GUARD_STATES $states
#define GUARD_INPUTS $inputs
#define GUARD_CHANNELS $channels
#define GUARD_BARRIERS $barriers
#define GUARD_PARAMETERS $parameters
#define GUARD_CHOICES $choices
#define GUARD_DT $dt /* the period, in seconds */
#define GUARD_DIGEST "$digest" /* the start of the SHA-256 of guard.c */
#define GUARD_MARK $mark /* what a reset leaves in a state */

/* What the shield can say of a step. Only the first is a certificate. */
enum {
$statuses
};

enum {
$errors
};

$if parameters
/* The barriers' parameters that may be set. */
enum {
$parameter_names
};

$end
/* The shield's own records. Only guard.c should read or write them. */

$structs

/* What a shield carries from step to step. To copy it copies the shield. */
typedef struct {
    uint32_t mark;
    $state shield;
} guard_state;

/* Scratch. Nothing in it lasts from one call to the next. */
typedef struct {
    $work shield;
    $news news;
} guard_work;

/* A parameter and its new value, as in {GUARD_PARAMETER_x, 1.5}. */
typedef $setting guard_setting;

typedef struct {
    double input[GUARD_INPUTS];    /* to apply: finite, and within the limits */
    int status;                    /* GUARD_CERTIFIED, or why not */
    bool certified;                /* the true state is proven safe until this input has been applied */
    bool assured;                  /* a plan is in hand that keeps it safe for all time */
    bool intervened;               /* the input is not the desired one */
    double correction;             /* the norm of the difference */
    bool feasible;                 /* the input meets every constraint */
    bool bounds_broken;            /* a reading since the reset contradicted the bounds */
    bool decay_gave_way;           /* a barrier may fall faster than its alpha, though not below 0 */
    bool kept_plan;                /* the input follows an earlier plan */
    bool limiting[GUARD_BARRIERS]; /* the barriers that shaped the input, or stand in the way of a proof */
$if choices
    int choice;                    /* the input's index among the choices, or -1 after an error */
$end
} guard_decision;

/* Begin an episode, from the start set and the parameters above. */
int guard_reset(guard_state *state, guard_work *work);

/* The same, with numbers for this episode alone. The box center +- half_widths, of GUARD_STATES each, holds
 * the state at the first reading; both may be null. There are `count` settings, which may be 0. */
int guard_reset_with(guard_state *state, guard_work *work, const double *center, const double *half_widths,
    const guard_setting *settings, int count);

/* Take in this period's GUARD_CHANNELS readings. NaN is a dropout. If guard_filter was not called since the
 * last ones, the input is taken to have stayed as it was. */
int guard_observe(guard_state *state, guard_work *work, const double *reading);

/* The same, with the present values of parameters that move: all of a barrier's, or none. `applied` is null,
 * or the GUARD_INPUTS that were sent since the last reading in place of the decision. */
int guard_observe_with(guard_state *state, guard_work *work, const double *reading,
    const guard_setting *settings, int count, const double *applied);

/* Decide on the safe input nearest to the GUARD_INPUTS of `desired`. After an error, the decision has the
 * status GUARD_NO_CLAIM and the input that the shield takes to be held: its last, or the reference input. */
int guard_filter(guard_state *state, guard_work *work, const double *desired, guard_decision *decision);

$if choices
/* For each of the GUARD_CHOICES, whether guard_filter would let it through. After an error, none. */
int guard_allowed(guard_state *state, guard_work *work, bool *mask);

$end
/* The latest decision's status as it stands now, or an error. A reading can void a certificate. */
int guard_status(const guard_state *state);

/* The estimate, and the half-widths of a box about it that holds the error set: GUARD_STATES each. Either
 * may be null. */
int guard_estimate(const guard_state *state, double *estimate, double *half_widths);

#ifdef __cplusplus
}
#endif

#endif
