// Times an exported controller, TinyMPC and DAQP on each step of one recorded run, by turns.
// It reads doubles, as c_steps.py writes them, and writes three times in seconds for each step.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <vector>

#include "api.h"
#include "ddmpc.h"
#include "tinympc/tiny_api.hpp"
#include "utils.h"

static tinyMatrix next(int rows, int columns = 1)
{
    tinyMatrix found(rows, columns);
    if (fread(found.data(), sizeof(double), found.size(), stdin) != size_t(found.size())) exit(1);
    return found;
}

int main()
{
    const tinyMatrix sizes = next(4);
    const int steps = sizes(0), n = sizes(1), limits = sizes(2), unknowns = sizes(3);
    const int m = DDMPC_INPUTS, horizon = DDMPC_HORIZON;
    const tinyMatrix a = next(n, n), b = next(n, m), q = next(n, n), r = next(m, m),
                     box = next(m, 2);
    const tinyMatrix free_state = tinyMatrix::Constant(n, horizon + 1, 1e17);
    TinySolver *tiny;
    tiny_setup(&tiny, a, b, tinyMatrix::Zero(n, 1), q, r, 1.0, n, m, horizon + 1, 0);
    tiny_set_bound_constraints(tiny, -free_state, free_state, box.col(0).replicate(1, horizon),
                               box.col(1).replicate(1, horizon));
    tiny->settings->en_state_bound = 0;
    std::cout.setstate(std::ios::failbit); // it prints a line on every solve

    // With no H and no f, DAQP solves the least-distance problem as it stands.
    const tinyMatrix rows = next(unknowns, limits);
    tinyMatrix bounds = tinyMatrix::Zero(limits, 2), x(unknowns, 1), multipliers(limits, 1);
    bounds.col(1).setOnes();
    std::vector<int> inactive(limits);
    DAQPProblem problem = {
        unknowns,      limits,         0, nullptr, nullptr, rows.data(), bounds.data() + limits,
        bounds.data(), inactive.data()};
    DAQPWorkspace daqp = {};
    DAQPResult result = {x.data(), multipliers.data()};
    if (limits && setup_daqp(&problem, &daqp, nullptr) < 0) return 1;

    static ddmpc_state state;
    ddmpc_init(&state);
    int order[] = {0, 1, 2};
    for (int step = 0; step < steps; step++, std::next_permutation(order, order + 3)) {
        const tinyMatrix came = next(1), given = next(DDMPC_WINDOW), true_state = next(n);
        const tinyMatrix step_bounds = next(limits, 2), wanted = next(m);
        ddmpc_real window[DDMPC_WINDOW], u[DDMPC_INPUTS];
        double seconds[3];
        std::copy_n(given.data(), DDMPC_WINDOW, window);
        bounds = step_bounds;
        for (int who : order) {
            const auto began = std::chrono::steady_clock::now();
            if (who == 0) {
                ddmpc_step(&state, came(0) ? window : nullptr, u);
            } else if (who == 1) {
                tiny->work->x.col(0) = true_state;
                tiny_solve(tiny);
            } else if (limits && came(0)) {
                if (daqp_update_ldp(DAQP_UPDATE_d | DAQP_UPDATE_sense, &daqp, &problem) < 0)
                    return 2;
                daqp_solve(&result, &daqp);
                if (result.exitflag != 1) return 2;
            }
            seconds[who] =
                std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
        }
        for (int i = 0; i < m; i++)
            if (!(std::abs(u[i] - wanted(i)) < 1e-6)) return 3; // it is not that run
        fwrite(seconds, sizeof seconds, 1, stdout);
    }
}
