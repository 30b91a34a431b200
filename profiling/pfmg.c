/* hypre's PCG with PFMG as its preconditioner, on a symmetric 5-point or 7-point matrix. */

#include <HYPRE_struct_ls.h>
#include <mpi.h>
#include <time.h>

/* For each of side^dimension unknowns, `stencil` has the diagonal and then the entry towards the
   previous unknown along each axis, fastest axis first. `times` receives the wall seconds and the
   CPU seconds of the set-up and the solve, without building the matrix. */
void solve(int dimension, int side, double *stencil, double *load, double *u, double *times,
           double tolerance, int coarse_operator, int smoother, int *iterations) {
    int started;
    MPI_Initialized(&started);
    if (!started) {
        MPI_Init(NULL, NULL);
        HYPRE_Init();
    }
    HYPRE_Int low[] = {0, 0, 0}, high[] = {side - 1, side - 1, side - 1}, entries[] = {0, 1, 2, 3};
    HYPRE_Int offsets[][3] = {{0, 0, 0}, {-1, 0, 0}, {0, -1, 0}, {0, 0, -1}};
    HYPRE_StructGrid grid;
    HYPRE_StructGridCreate(MPI_COMM_SELF, dimension, &grid);
    HYPRE_StructGridSetExtents(grid, low, high);
    HYPRE_StructGridAssemble(grid);
    HYPRE_StructStencil shape;
    HYPRE_StructStencilCreate(dimension, dimension + 1, &shape);
    for (int k = 0; k <= dimension; k++) HYPRE_StructStencilSetElement(shape, k, offsets[k]);
    HYPRE_StructMatrix matrix;
    HYPRE_StructMatrixCreate(MPI_COMM_SELF, grid, shape, &matrix);
    HYPRE_StructMatrixSetSymmetric(matrix, 1);
    HYPRE_StructMatrixInitialize(matrix);
    HYPRE_StructMatrixSetBoxValues(matrix, low, high, dimension + 1, entries, stencil);
    HYPRE_StructMatrixAssemble(matrix);
    HYPRE_StructVector vectors[2];
    for (int k = 0; k < 2; k++) {
        HYPRE_StructVectorCreate(MPI_COMM_SELF, grid, &vectors[k]);
        HYPRE_StructVectorInitialize(vectors[k]);
        HYPRE_StructVectorSetBoxValues(vectors[k], low, high, k ? u : load);
        HYPRE_StructVectorAssemble(vectors[k]);
    }

    double start = MPI_Wtime();
    clock_t cpu_start = clock();
    HYPRE_StructSolver pcg, pfmg;
    HYPRE_StructPCGCreate(MPI_COMM_SELF, &pcg);
    HYPRE_StructPCGSetTol(pcg, tolerance);
    HYPRE_StructPCGSetTwoNorm(pcg, 1);
    HYPRE_StructPCGSetMaxIter(pcg, *iterations);
    HYPRE_StructPFMGCreate(MPI_COMM_SELF, &pfmg);
    HYPRE_StructPFMGSetMaxIter(pfmg, 1);
    HYPRE_StructPFMGSetTol(pfmg, 0);
    HYPRE_StructPFMGSetZeroGuess(pfmg);
    HYPRE_StructPFMGSetRAPType(pfmg, coarse_operator);
    HYPRE_StructPFMGSetRelaxType(pfmg, smoother);
    HYPRE_StructPCGSetPrecond(pcg, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, pfmg);
    HYPRE_StructPCGSetup(pcg, matrix, vectors[0], vectors[1]);
    HYPRE_StructPCGSolve(pcg, matrix, vectors[0], vectors[1]);
    times[0] = MPI_Wtime() - start;
    times[1] = (double)(clock() - cpu_start) / CLOCKS_PER_SEC;

    HYPRE_StructPCGGetNumIterations(pcg, iterations);
    HYPRE_StructVectorGetBoxValues(vectors[1], low, high, u);
    HYPRE_ClearAllErrors();
    HYPRE_StructPCGDestroy(pcg);
    HYPRE_StructPFMGDestroy(pfmg);
    for (int k = 0; k < 2; k++) HYPRE_StructVectorDestroy(vectors[k]);
    HYPRE_StructMatrixDestroy(matrix);
    HYPRE_StructStencilDestroy(shape);
    HYPRE_StructGridDestroy(grid);
}

void finish(void) {
    int started;
    MPI_Initialized(&started);
    if (started) MPI_Finalize();
}
