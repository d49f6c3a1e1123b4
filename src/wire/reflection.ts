import { createFileRegistry, type DescFile, type DescService, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code, type ConnectRouter } from "@connectrpc/connect";
import * as v1 from "../../gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";

type ReflectionQuery = (v1.ServerReflectionRequest | v1alpha.ServerReflectionRequest)["messageRequest"];

function withImports(file: DescFile): DescFile[] {
  return [...new Set([file, ...file.dependencies.flatMap(withImports)])];
}

function symbolsOf(file: DescFile): string[] {
  const methods = file.services.flatMap(({ typeName, methods }) => methods.map(({ name }) => `${typeName}.${name}`));
  const imports = (name: string): DescFile | undefined => file.dependencies.find(({ proto }) => proto.name === name);
  const types = [...createFileRegistry(file.proto, imports)].filter((type) => type.file.name === file.name);
  return [...methods, ...types.map(({ typeName }) => typeName)];
}

/** gRPC server reflection, in both versions that tools ask for. */
export function addReflection(router: ConnectRouter, served: DescService[]): void {
  const services = [...served, v1.ServerReflection, v1alpha.ServerReflection];
  const files = [...new Set(services.flatMap(({ file }) => withImports(file)))];
  const bySymbol = new Map(files.flatMap((file) => symbolsOf(file).map((symbol) => [symbol, file] as const)));

  function answer({ case: kind, value }: ReflectionQuery) {
    if (kind === "listServices") {
      const service = services.map(({ typeName }) => ({ name: typeName }));
      return { case: "listServicesResponse", value: { service } } as const;
    }
    if (kind === "allExtensionNumbersOfType" && bySymbol.has(value)) {
      return { case: "allExtensionNumbersResponse", value: { baseTypeName: value } } as const;
    }
    let file: DescFile | undefined;
    if (kind === "fileContainingSymbol") file = bySymbol.get(value);
    if (kind === "fileByFilename") file = files.find(({ proto }) => proto.name === value);
    if (!file)
      return { case: "errorResponse", value: { errorCode: Code.NotFound, errorMessage: "not found" } } as const;
    const fileDescriptorProto = withImports(file).map(({ proto }) => toBinary(FileDescriptorProtoSchema, proto));
    return { case: "fileDescriptorResponse", value: { fileDescriptorProto } } as const;
  }

  async function* serverReflectionInfo<Request extends { messageRequest: ReflectionQuery }>(
    requests: AsyncIterable<Request>,
  ) {
    for await (const request of requests)
      yield { originalRequest: request, messageResponse: answer(request.messageRequest) };
  }

  router.service(v1.ServerReflection, { serverReflectionInfo });
  router.service(v1alpha.ServerReflection, { serverReflectionInfo });
}
