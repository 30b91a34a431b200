/* hypre's PCG with PFMG as its preconditioner, on a symmetric 5-point matrix. */

#include <HYPRE_struct_ls.h>
#include <mpi.h>

/* `stencil` has the diagonal and the entries towards the previous column and row, for each of
   side x side unknowns. Returns the seconds of set-up and solve, without building the matrix. */
double solve(int side, double *stencil, double *load, double *u, double tolerance,
             int coarse_operator, int *iterations) {
    int started;
    MPI_Initialized(&started);
    if (!started) {
        MPI_Init(NULL, NULL);
        HYPRE_Init();
    }
    HYPRE_Int low[] = {0, 0}, high[] = {side - 1, side - 1}, entries[] = {0, 1, 2};
    HYPRE_Int offsets[][2] = {{0, 0}, {-1, 0}, {0, -1}};
    HYPRE_StructGrid grid;
    HYPRE_StructGridCreate(MPI_COMM_SELF, 2, &grid);
    HYPRE_StructGridSetExtents(grid, low, high);
    HYPRE_StructGridAssemble(grid);
    HYPRE_StructStencil shape;
    HYPRE_StructStencilCreate(2, 3, &shape);
    for (int k = 0; k < 3; k++) HYPRE_StructStencilSetElement(shape, k, offsets[k]);
    HYPRE_StructMatrix matrix;
    HYPRE_StructMatrixCreate(MPI_COMM_SELF, grid, shape, &matrix);
    HYPRE_StructMatrixSetSymmetric(matrix, 1);
    HYPRE_StructMatrixInitialize(matrix);
    HYPRE_StructMatrixSetBoxValues(matrix, low, high, 3, entries, stencil);
    HYPRE_StructMatrixAssemble(matrix);
    HYPRE_StructVector vectors[2];
    for (int k = 0; k < 2; k++) {
        HYPRE_StructVectorCreate(MPI_COMM_SELF, grid, &vectors[k]);
        HYPRE_StructVectorInitialize(vectors[k]);
        HYPRE_StructVectorSetBoxValues(vectors[k], low, high, k ? u : load);
        HYPRE_StructVectorAssemble(vectors[k]);
    }

    double start = MPI_Wtime();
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
    HYPRE_StructPCGSetPrecond(pcg, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, pfmg);
    HYPRE_StructPCGSetup(pcg, matrix, vectors[0], vectors[1]);
    HYPRE_StructPCGSolve(pcg, matrix, vectors[0], vectors[1]);
    double seconds = MPI_Wtime() - start;

    HYPRE_StructPCGGetNumIterations(pcg, iterations);
    HYPRE_StructVectorGetBoxValues(vectors[1], low, high, u);
    HYPRE_ClearAllErrors();
    HYPRE_StructPCGDestroy(pcg);
    HYPRE_StructPFMGDestroy(pfmg);
    for (int k = 0; k < 2; k++) HYPRE_StructVectorDestroy(vectors[k]);
    HYPRE_StructMatrixDestroy(matrix);
    HYPRE_StructStencilDestroy(shape);
    HYPRE_StructGridDestroy(grid);
    return seconds;
}

void finish(void) {
    int started;
    MPI_Initialized(&started);
    if (started) MPI_Finalize();
}
