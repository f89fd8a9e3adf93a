/* Two-dimensional orthonormal cosine transforms, and the element-wise passes around them.
 *
 * Arrays are cut into strips of STRIP lanes, and one vector transforms many lines at once:
 *   coefficients  [column strip][row frequency][column frequency in the strip]
 *   halfway       [row strip][column frequency][row in the strip]
 *   window        [row strip][column][row in the strip]
 * The window is the rectangle of the lattice that holds the regions; the buffer is never formed.
 */
#define STRIP 32

typedef struct {
    int n;
    int n_window;
    const int *radices;    /* their product is n; the list ends with 0 */
    const int *scrambled;  /* where the FFT leaves output k */
    const int *slots;      /* the FFT index of each point of the window, padded with n */
    const double *roots;   /* cos and sin of 2 pi k / n */
    const double *shifts;  /* the complex weight of frequency k */
} CosineAxis;

#define SIMD_BODY "cosine_types.h"
#include "each_isa.h"

#define simd_synthesize_single DISPATCH(synthesize_single)
#define simd_synthesize_double DISPATCH(synthesize_double)
#define simd_analyze_single DISPATCH(analyze_single)
#define simd_scale_modes DISPATCH(scale_modes)
#define simd_advance_modes DISPATCH(advance_modes)
#define simd_place_single DISPATCH(place_modes_single)
#define simd_place_double DISPATCH(place_modes_double)
