/* Element-wise passes over a lattice's cosine coefficients, which are stored as cosine_axis.h says.
 * Every length is a multiple of LINE_WIDTH, and sums are kept by lane so that the loops vectorise.
 */
#define LINE_WIDTH 32

/* Derivatives of a log density in log precision and in log range, by way of the modes' sds;
 * and in the log of a factor of all the coefficients. */
typedef struct {
    double precision, range, size;
} ModeSlopes;

#define REAL_BODY "modes_body.h"
#define SIMD_BODY "each_real.h"
#include "each_isa.h"
#undef REAL_BODY

#define simd_stencil_modes_single DISPATCH(stencil_modes_single)
#define simd_stencil_modes_double DISPATCH(stencil_modes_double)
#define simd_blend_modes_single DISPATCH(blend_modes_single)
#define simd_blend_modes_double DISPATCH(blend_modes_double)
#define simd_colour_single DISPATCH(colour_single)
#define simd_colour_double DISPATCH(colour_double)
#define simd_colour_centred_single DISPATCH(colour_centred_single)
#define simd_colour_centred_double DISPATCH(colour_centred_double)
#define simd_colour_centred_adjoint DISPATCH(colour_centred_adjoint_single)
#define simd_add_steps_single DISPATCH(add_steps_single)
#define simd_add_steps_double DISPATCH(add_steps_double)
#define simd_colour_adjoint DISPATCH(colour_adjoint_single)
#define simd_add_steps_adjoint DISPATCH(add_steps_adjoint_single)
#define simd_kick_and_turn DISPATCH(kick_and_turn_single)
#define simd_squares DISPATCH(squares_double)
