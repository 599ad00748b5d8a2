/* One period of a control loop with the shield. Put your own sensor, policy and motors in their places. */
#include <stdio.h>

#include "guard.h"

static guard_state state;
static guard_work work;

int main(void)
{
    const double reading[GUARD_CHANNELS] = {$reading}; /* from the sensor: NaN for a dropout */
    const double desired[GUARD_INPUTS] = {$desired}; /* from the policy */
    double estimate[GUARD_STATES]; /* for the policy */
    guard_decision decision;

    guard_reset(&state, &work);

    /* From here on, once every GUARD_DT seconds. */
    if (guard_observe(&state, &work, reading) != GUARD_OK || guard_estimate(&state, estimate, 0) != GUARD_OK
        || guard_filter(&state, &work, desired, &decision) != GUARD_OK) {
        puts("The shield refused a call.");
        return 1;
    }
    printf("status %d (%s), input", decision.status, decision.certified ? "certified" : "not certified");
    for (int i = 0; i < GUARD_INPUTS; i++) {
        printf(" %g", decision.input[i]); /* to the motors */
    }
    printf("\n");
    return 0;
}
