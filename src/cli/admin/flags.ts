import type { Client } from "@connectrpc/connect";
import type { AdminService } from "../../../gen/sublet/v1/admin_pb.js";
import type { ClientFlags } from "../client-options.js";

export type Admin = Client<typeof AdminService>;

/** All the flags of the operators' commands. Each command has some of them. */
export interface AdminFlags extends ClientFlags {
  readonly json?: boolean;
  readonly yes?: boolean;
  readonly watch?: boolean;
  readonly all?: boolean;
  readonly state?: string;
  readonly to?: string;
  readonly topic?: string;
  readonly partition?: number;
  readonly offset?: number;
  readonly limit?: number;
}

export interface Invocation {
  readonly admin: Admin;
  /** Empty for a command that takes none. */
  readonly queue: string;
  readonly ids: readonly string[];
  readonly flags: AdminFlags;
}
