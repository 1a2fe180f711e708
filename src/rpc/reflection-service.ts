import { readFileSync } from "node:fs";
import { createFileRegistry, type DescFile, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type {
  ServerReflection,
  ServerReflectionRequest,
  ServerReflectionResponseSchema,
} from "../../gen/grpc/reflection/v1/reflection_pb.js";
import type { Methods } from "./call.js";

type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

/** Serves both versions of reflection, from descriptors that still have their comments. */
export function reflectionService(services: readonly string[]): Methods<typeof ServerReflection> {
  const bytes = readFileSync(new URL("../../gen/descriptors.binpb", import.meta.url));
  const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, bytes));
  const symbols = new Map<string, DescFile>();
  for (const type of registry) {
    const scope = type.typeName.slice(0, -type.name.length);
    symbols.set(type.typeName, type.file);
    if (type.kind === "service")
      for (const { name } of type.methods) symbols.set(`${type.typeName}.${name}`, type.file);
    if (type.kind === "message")
      for (const { name } of [...type.fields, ...type.oneofs]) symbols.set(`${type.typeName}.${name}`, type.file);
    if (type.kind === "enum") for (const { name } of type.values) symbols.set(scope + name, type.file);
  }

  // Errors go in the answer, since a status would end the stream.
  const notFound = (errorMessage: string): Answer => ({
    case: "errorResponse",
    value: { errorCode: Code.NotFound, errorMessage },
  });
  const withImports = (file: DescFile | undefined): Answer => {
    if (file === undefined) return notFound("there is no such file or symbol");
    const files = new Set([file]);
    for (const each of files) for (const imported of each.dependencies) files.add(imported);
    return {
      case: "fileDescriptorResponse",
      value: { fileDescriptorProto: [...files].map(({ proto }) => toBinary(FileDescriptorProtoSchema, proto)) },
    };
  };
  const answer = ({ messageRequest: asked }: ServerReflectionRequest): Answer => {
    if (asked.case === "listServices")
      return { case: "listServicesResponse", value: { service: services.map((name) => ({ name })) } };
    if (asked.case === "fileByFilename") return withImports(registry.getFile(asked.value));
    if (asked.case === "fileContainingSymbol") return withImports(symbols.get(asked.value));
    if (asked.case === "allExtensionNumbersOfType" && symbols.has(asked.value)) {
      return { case: "allExtensionNumbersResponse", value: { baseTypeName: asked.value } };
    }
    return notFound("there is no such type or extension");
  };
  return {
    async *serverReflectionInfo(requests, { signal }) {
      for await (const request of requests)
        if (signal.aborted) throw signal.reason;
        else yield { validHost: request.host, originalRequest: request, messageResponse: answer(request) };
    },
  };
}
