/* The calls to GMRFLib that gmrflib.py times. It uses one thread. */
#include <stdlib.h>
#include <string.h>

#include "GMRFLib/GMRFLib.h"

typedef struct {
    const int *starts, *columns; /* the upper triangle, as sorted compressed rows */
    const double *values;
    GMRFLib_smtp_tp solver;
    GMRFLib_reorder_tp ordering;
    GMRFLib_graph_tp *graph;
    GMRFLib_store_tp *store; /* keeps the ordering and the symbolic factor between calls */
    GMRFLib_problem_tp *problem;
} Field;

/* Q[i, j]; or with j < 0 the row from the diagonal on, which is GMRFLib's fast path. */
static double entry(int thread, int i, int j, double *row, void *argument)
{
    const Field *field = argument;
    if (j < 0) {
        int start = field->starts[i];
        memcpy(row, field->values + start, (field->starts[i + 1] - start) * sizeof(double));
        return 0;
    }
    int k = field->starts[i < j ? i : j];
    while (field->columns[k] != (i < j ? j : i))
        k++;
    return field->values[k];
}

/* The library calls METIS by this name, which it leaves for the program to define. */
int METIS_NodeND(int *, int *, int *, int *, int *, int *, int *);
int METIS51PARDISO_NodeND(int *n, int *starts, int *others, int *weights, int *options, int *order,
                          int *inverse)
{
    return METIS_NodeND(n, starts, others, weights, options, order, inverse);
}

/* The library leaves its global state to the caller. */
void start(void)
{
    static int nested[] = {1, 1, 1};
    static GMRFLib_openmp_tp threads = {
        .max_threads = 1, .max_threads2 = 2, .max_threads_nested = nested,
        .schedule = omp_sched_guided, .strategy = GMRFLib_OPENMP_STRATEGY_DEFAULT,
    };
    GMRFLib_numa_init();
    GMRFLib_pardiso_ok = 0; /* or it would look for PARDISO */
    GMRFLib_openmp = &threads;
    GMRFLib_openmp_implement_strategy(GMRFLib_OPENMP_PLACES_DEFAULT, NULL, NULL);
    GMRFLib_graph_init_store();
    GMRFLib_remap_init_store();
    GMRFLib_csr_init_store();
    GMRFLib_cachelinesize = GMRFLib_get_cachelinesize();
}

/* The arrays remain the caller's. */
Field *create(const char *graph, const int *starts, const int *columns, const double *values,
              int band, const char *ordering)
{
    Field *field = malloc(sizeof(Field));
    *field = (Field){starts, columns, values, band ? GMRFLib_SMTP_BAND : GMRFLib_SMTP_TAUCS,
                     GMRFLib_reorder_id(ordering), .store = calloc(1, sizeof(GMRFLib_store_tp))};
    GMRFLib_smtp = field->solver;
    GMRFLib_graph_read(&field->graph, graph);
    return field;
}

/* New values, a draw, and its log density. */
double cycle(Field *field)
{
    GMRFLib_smtp = field->solver;
    GMRFLib_reorder = field->ordering;
    GMRFLib_free_problem(field->problem);
    if (GMRFLib_init_problem_store(0, &field->problem, NULL, NULL, NULL, NULL, field->graph, entry,
                                   field, NULL, field->store, NULL, NULL))
        abort();
    GMRFLib_sample(field->problem);
    return field->problem->sub_logdens;
}

void last_draw(Field *field, double *x)
{
    memcpy(x, field->problem->sample, field->graph->n * sizeof(double));
}

void variances(Field *field, double *result)
{
    GMRFLib_smtp = field->solver;
    GMRFLib_free_Qinv(field->problem);
    GMRFLib_Qinv(field->problem);
    for (int i = 0; i < field->graph->n; i++)
        result[i] = *GMRFLib_Qinv_get(field->problem, i, i);
}
