"""grpcio ships reflection only as v1alpha. v1 is the same on the wire, and this declares it."""

from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha import reflection_pb2

_OLD, _NEW = "grpc.reflection.v1alpha", "grpc.reflection.v1"
REFLECTION_SERVICES = (f"{_NEW}.ServerReflection", f"{_OLD}.ServerReflection")


def _declare_v1() -> None:
    """Tools such as grpcurl describe every service that is listed, so it must be in the pool."""
    pool = descriptor_pool.Default()
    try:
        pool.FindServiceByName(REFLECTION_SERVICES[0])
    except KeyError:
        file = FileDescriptorProto.FromString(reflection_pb2.DESCRIPTOR.serialized_pb)
        file.name, file.package = "grpc/reflection/v1/reflection.proto", _NEW
        file.ClearField("options")
        for message in file.message_type:
            for field in message.field:
                if field.type_name:
                    field.type_name = field.type_name.replace(_OLD, _NEW)
        for method in file.service[0].method:
            method.input_type = method.input_type.replace(_OLD, _NEW)
            method.output_type = method.output_type.replace(_OLD, _NEW)
        pool.Add(file)


_declare_v1()
