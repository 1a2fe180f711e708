import { join } from "node:path";
import { scratchFolder } from "./scratch.js";
import { run, systemTool } from "./toolchains.js";

/** A throw-away CA, and a way to have it issue certificates for 127.0.0.1. Gives paths. */
export async function authority(cwd = scratchFolder()) {
  const openssl = await systemTool("openssl");
  const make = async (name: string, ...more: string[]) => {
    const [cert, key] = [join(cwd, `${name}.pem`), join(cwd, `${name}.key`)];
    await run(openssl, [
      "req",
      "-x509",
      "-newkey",
      "ec",
      "-pkeyopt",
      "ec_paramgen_curve:P-256",
      "-nodes",
      "-days",
      "2",
      "-subj",
      `/CN=${name}`,
      "-out",
      cert,
      "-keyout",
      key,
      ...more,
    ]);
    return { cert, key };
  };
  const ca = await make("ca");
  const issue = (name: string) =>
    make(
      name,
      "-CA",
      ca.cert,
      "-CAkey",
      ca.key,
      "-addext",
      "subjectAltName=IP:127.0.0.1",
      "-addext",
      "basicConstraints=CA:FALSE",
    );
  return { ca: ca.cert, issue };
}
