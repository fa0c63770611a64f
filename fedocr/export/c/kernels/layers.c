/* How a network is described. It is a chain of layers, each of which reads the one before it. */

/* Not even <stdint.h> is included, as a bare cross compiler may have none that works. */
typedef char int_must_have_32_bits[sizeof(int) >= 4 ? 1 : -1];

/* output = scale_unit * scale * (weights . input) + bias_unit * bias */
typedef struct {
    const signed char *weights; /* [outputs][inputs] */
    const unsigned short *scales;
    const short *biases;
    float scale_unit, bias_unit;
    int inputs; /* a multiple of 8 */
    int outputs;
} Matrix;

typedef enum { IMAGE, LINEAR, RELU, RESIDUAL, LSTM } Kind;

typedef struct {
    Kind kind;
    /* An LSTM has a row for each direction, and two matrices for each: input and recurrent. */
    const Matrix *matrices;
    int kernel_rows, kernel_columns, stride_down, stride_across, dilation, pad_top, pad_left;
    int rows, columns, channels;
    int kept; /* how many of its latest columns the next layer still needs */
    int first_cell, first_value;
} Layer;
