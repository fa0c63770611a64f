"""A LiteRT graph as an editable object."""

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema


def unpack(content: bytes) -> schema.ModelT:
    return schema.ModelT.InitFromPackedBuf(bytearray(content), 0)


class _AligningBuilder(flatbuffers.Builder):
    """LiteRT copies an int64 constant that is not aligned, and warns the user."""

    int64_data: set[int]

    def CreateNumpyVector(self, values: np.ndarray) -> int:  # noqa: N802
        if id(values) in self.int64_data:
            self.Prep(8, values.nbytes)
        return super().CreateNumpyVector(values)


def pack(model: schema.ModelT, named: bool = False) -> bytes:
    """The converter's tensor names are bulky, and differ from one trace to the next. So they are
    left out or, for other programs, replaced by short ones that follow from the graph.
    """
    model.signatureDefs = None
    for graph in model.subgraphs:
        for tensor in graph.tensors:
            tensor.name = b""
    if named:
        _name_tensors(model)
    builder = _AligningBuilder(1024 + sum(len(b.data) for b in model.buffers if b.data is not None))
    builder.int64_data = {
        id(model.buffers[tensor.buffer].data)
        for graph in model.subgraphs
        for tensor in graph.tensors
        if tensor.type == schema.TensorType.INT64
    }
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def _name_tensors(model: schema.ModelT) -> None:
    for number, graph in enumerate(model.subgraphs):
        names = {index: f"tensor_{index}" for index in range(len(graph.tensors))}
        for place, operator in enumerate(graph.operators):
            kind = operator_name(model, operator).lower()
            for order, index in enumerate(operator.outputs):
                names[index] = f"{kind}_{place}" + f"_{order}" * bool(order)
        if not number:
            names |= {graph.inputs[0]: "image", graph.outputs[0]: "probabilities"}
        for index, name in names.items():
            graph.tensors[index].name = (f"subgraph_{number}/" * bool(number) + name).encode()


_OPERATORS = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}


def operator_name(model: schema.ModelT, operator: schema.OperatorT) -> str:
    code = model.operatorCodes[operator.opcodeIndex]
    return _OPERATORS[max(code.builtinCode, code.deprecatedBuiltinCode)]


DTYPES = {
    schema.TensorType.FLOAT32: "<f4",
    schema.TensorType.FLOAT16: "<f2",
    schema.TensorType.INT8: "i1",
    schema.TensorType.INT32: "<i4",
    schema.TensorType.INT64: "<i8",
}


def constant(model: schema.ModelT, tensor: schema.TensorT) -> np.ndarray | None:
    """A tensor's stored values, if it has any."""
    data = model.buffers[tensor.buffer].data
    if data is None or not len(data) or tensor.type not in DTYPES:
        return None
    shape = [] if tensor.shape is None else tensor.shape
    return np.frombuffer(bytes(data), DTYPES[tensor.type]).reshape(shape)


def input_shape(content: bytes, index: int) -> list[int]:
    graph = schema.Model.GetRootAs(content).Subgraphs(0)
    return graph.Tensors(graph.Inputs(index)).ShapeAsNumpy().tolist()


def has_loops(content: bytes) -> bool:
    return schema.Model.GetRootAs(content).SubgraphsLength() > 1


def keeps_state(content: bytes) -> bool:
    """Whether one run could pass anything on to the next: in a variable, a table or a random
    generator, or in a tensor that is read before it is written.
    """
    model, kinds = unpack(content), schema.BuiltinOperator
    stateful = {kinds.CUSTOM, kinds.DELEGATE, kinds.VAR_HANDLE, kinds.HASHTABLE, kinds.CALL_ONCE}
    stateful |= {kinds.RANDOM_UNIFORM, kinds.RANDOM_STANDARD_NORMAL, kinds.MULTINOMIAL}
    if any({c.builtinCode, c.deprecatedBuiltinCode} & stateful for c in model.operatorCodes):
        return True
    for graph in model.subgraphs:
        ready = {-1, *_listed(graph.inputs)}
        for index, tensor in enumerate(graph.tensors):
            if tensor.isVariable:
                return True
            data = model.buffers[tensor.buffer].data
            if (data is not None and len(data)) or 0 in _listed(tensor.shape):
                ready.add(index)
        for operator in graph.operators:
            reads, writes = _listed(operator.inputs), _listed(operator.outputs)
            if not ready.issuperset(reads) or not ready.isdisjoint(writes):
                return True
            ready.update(writes)
        if not ready.issuperset(_listed(graph.outputs)):
            return True
    return False


def _listed(values: np.ndarray | None) -> list[int]:
    return [] if values is None else list(map(int, values))


def kernels(content: bytes) -> list[np.ndarray]:
    """Every stored matrix of weights, once."""
    model = unpack(content)
    tensors = (tensor for graph in model.subgraphs for tensor in graph.tensors)
    found = {tensor.buffer: constant(model, tensor) for tensor in tensors}
    return [
        values
        for values in found.values()
        if values is not None
        and values.squeeze().ndim > 1
        and values.dtype.str not in ("<i4", "<i8")
    ]


def sparsity(*graphs: bytes) -> float:
    """The share of the stored kernels' weights that are zero."""
    zeros = [kernel.ravel() == 0 for graph in graphs for kernel in kernels(graph)]
    return float(np.mean(np.concatenate(zeros)))
