/* Fly a quadcopter through a course, with the controller that quadcopter.py exports. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "mpc.h"

/* Roll, pitch and yaw; the position; and then the rates of all six. */
enum { YAW = 2, POSITION = 3, RATES = 6, STATES = 12, MOTORS = 4 };

static const double MIXING[3][MOTORS] = {{0, -1, 0, 1}, {-1, 0, 1, 0}, {-1, 1, -1, 1}};
static const double COURSE[][3] = {{0, 0, 1}, {2, 0, 1}, {2, 2, 2}, {0, 0, 1}};

static double gust(void) {
    return 0.04 * ((double)rand() / RAND_MAX - 0.5);
}

/* The plant, for 0.1 s. */
static void fly(double *x, const double *thrust) {
    double torque[3] = {0, 0, 0}, lift = 0;
    for (int motor = 0; motor < MOTORS; motor++) {
        lift += thrust[motor];
        for (int axis = 0; axis < 3; axis++)
            torque[axis] += MIXING[axis][motor] * thrust[motor];
    }
    for (int axis = 0; axis < 3; axis++) {
        double *angle = x + axis, *spin = angle + RATES;
        double *position = x + POSITION + axis, *speed = position + RATES;
        const double sign = axis == 0 ? 1 : -1;
        const double push =
            axis == YAW ? 0.2107 * lift
                        : sign * (0.9734 * *angle + 0.0488 * *spin) + sign * 0.0236 * torque[axis];
        const double turn = (axis == YAW ? 0.3049 : 1.4512) * torque[axis];
        *position += 0.0992 * *speed + 0.05 * push;
        *speed = 0.9846 * *speed + push + gust();
        *angle += 0.1 * *spin + 0.05 * turn;
        *spin += turn;
    }
}

int main(int count, char **arguments) {
    static mpc_state state;
    static mpc_parameters p; /* p.now is the plant's state */
    static mpc_variables v;
    const int ticks = count > 1 ? atoi(arguments[1]) : 200;

    mpc_reset(&state);
    for (int tick = 0; tick < ticks; tick++) {
        for (int axis = 0; axis < 3; axis++)
            p.goal[POSITION + axis] = COURSE[tick / 50 % 4][axis];
        const clock_t started = clock();
        const int status = mpc_step(&state, &p, &v); /* if it fails, v keeps the last plan */
        const double seconds = (double)(clock() - started) / CLOCKS_PER_SEC;
        fly(p.now, v.u[0]);

        printf("%d %g", status, seconds);
        for (int i = 0; i < STATES; i++)
            printf(" %g", p.now[i]);
        for (int axis = 0; axis < 3; axis++)
            printf(" %g", p.goal[POSITION + axis]);
        printf("\n");
    }
    return 0;
}
