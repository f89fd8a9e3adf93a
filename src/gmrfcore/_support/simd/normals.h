/* Standard normals from random bits, for every instruction set. */
#define SIMD_BODY "normals_body.h"
#include "each_isa.h"

#define simd_normals DISPATCH(normals)
