/* Replays a flight that the Python shield flew, to check this compiler and this processor.
 *
 * Every status must be Python's, and every input within 1e-9 of Python's (or that share of it, if it is above
 * 1). It returns 0 if so. On a board with no console, define GUARD_SELFTEST_NO_MAIN and call guard_selftest.
 */
#include <math.h>

#include "guard.h"

#ifndef GUARD_SELFTEST_BEGIN /* These two enclose each call, and may read a timer. */
#define GUARD_SELFTEST_BEGIN()
#define GUARD_SELFTEST_END(step)
#endif

typedef struct {
    int has_start;
    double center[GUARD_STATES], half_widths[GUARD_STATES];
    int first_setting, settings, steps;
} guard_recorded_episode;

typedef struct {
    double reading[GUARD_CHANNELS];
    int first_setting, settings, has_applied;
    double applied[GUARD_INPUTS], desired[GUARD_INPUTS];
    int observed; /* From here on, Python's answers. This is the status once the reading is in. */
    bool allowed[GUARD_CHOICES + 1];
    double input[GUARD_INPUTS];
    int status;
    bool assured;
} guard_recorded_step;

static const guard_setting guard_settings[] = {
$settings
};

static const guard_recorded_episode guard_episodes[] = {
$episodes
};

static const guard_recorded_step guard_steps[] = {
$steps
};

static bool guard_repeats(guard_state *state, guard_work *work, int number, double *largest)
{
    const guard_recorded_step *step = &guard_steps[number];
    guard_decision decision;
    bool same;

    GUARD_SELFTEST_BEGIN();
    same = guard_observe_with(state, work, step->reading, &guard_settings[step->first_setting], step->settings,
        step->has_applied ? step->applied : 0) == GUARD_OK;
    GUARD_SELFTEST_END(number);
    same = same && guard_status(state) == step->observed;
$if choices
    bool allowed[GUARD_CHOICES];
    same = guard_allowed(state, work, allowed) == GUARD_OK && same;
    for (int k = 0; k < GUARD_CHOICES; k++) {
        same = same && allowed[k] == step->allowed[k];
    }
$end
    GUARD_SELFTEST_BEGIN();
    same = guard_filter(state, work, step->desired, &decision) == GUARD_OK && same;
    GUARD_SELFTEST_END(number);
    for (int i = 0; i < GUARD_INPUTS; i++) {
        double difference = fabs(decision.input[i] - step->input[i]);
        same = same && difference <= 1e-9 * fmax(1.0, fabs(step->input[i]));
        *largest = difference <= *largest ? *largest : difference;
    }
    return same && decision.status == step->status && decision.assured == step->assured;
}

/* Returns 0, or the number, from 1, of the first step that differs. It writes the inputs' largest difference. */
int guard_selftest(guard_state *state, guard_work *work, double *largest);

int guard_selftest(guard_state *state, guard_work *work, double *largest)
{
    int done = 0;
    *largest = 0.0;
    for (unsigned e = 0; e < sizeof guard_episodes / sizeof *guard_episodes; e++) {
        const guard_recorded_episode *episode = &guard_episodes[e];
        if (guard_reset_with(state, work, episode->has_start ? episode->center : 0,
                episode->has_start ? episode->half_widths : 0, &guard_settings[episode->first_setting],
                episode->settings) != GUARD_OK) {
            return done + 1;
        }
        for (int k = 0; k < episode->steps; k++) {
            if (!guard_repeats(state, work, done++, largest)) {
                return done;
            }
        }
    }
    return 0;
}

#ifndef GUARD_SELFTEST_NO_MAIN
#include <stdio.h>

int main(void)
{
    static guard_state state;
    static guard_work work;
    double largest;
    int failed = guard_selftest(&state, &work, &largest);
    if (failed) {
        printf("FAILED: step %d differs from Python's. The inputs differed by up to %g.\n", failed, largest);
        return 1;
    }
    printf("passed: %d steps, with inputs within %g of Python's.\n",
        (int)(sizeof guard_steps / sizeof *guard_steps), largest);
    return 0;
}
#endif
