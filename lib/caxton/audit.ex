defmodule Caxton.Audit do
  @moduledoc """
  A sink for the audit log of `Caxton.API` or of `Caxton.Platform`. `Caxton.Audit.File` keeps a log
  in files. Give each log a file of its own.

  ## An API's log

  By default it goes to `Logger`. Each request is one line of JSON, which is written before the
  request is answered:

  | Key | Holds |
  |---|---|
  | `time`, `node`, `peer` | The time, the node that answered, and the caller's IP address |
  | `event` | `granted` for a read, `changed` for any other success, `refused`, or `failed` |
  | `identity`, `tenant` | The caller, if it was identified. The tenant `*` means all tenants |
  | `action`, `agent`, `status`, `reason` | What was asked, and the answer |
  | `sha256`, `grants` | The code's hash and the agent's rights, for a deployment or a reload |
  | `of_tenant`, `settings` | The tenant whose settings were changed, and what they are now |

  Requests for `health` are not logged, and nor are those that come while the platform is not
  running. When a caller is over its rate, one of its refused requests is logged each second. No
  key, token or message content is ever logged.

  ## A platform's log

  A platform has one only if it is given the option `:audit`. Each line has `time`, `node`,
  `platform` and `event`, and the `agent` and the `tenant` that it is about.

  | `event` | More keys |
  |---|---|
  | `started`, `moved`, `cloned`, `reloaded`, `canary_started` | `module` is the code's id, and `grants` has the agent's rights |
  | `stopped`, `suspended`, `resumed`, `canary_rolled_back` | |
  | `refused` | `reason`, with the `sender` that a policy refused, the `tool` that was not granted, or the `limit` or a `detail` of a quota |
  | `secret_read` | The names of the `tool` and of the `secret`. Its value is never logged |
  | `tenant_changed`, `tenant_erased` | The new `settings`. The tenant `*` stands for the defaults |

  A start, a stop or a refused sender waits until its line is written, for five seconds at most. So
  keep a sink quick.

  So that a guest cannot flood the log, it has at most 20 refusals a second for each tenant, and one
  read a second for each secret of an agent. `Caxton.run/3` belongs to no platform, and is not logged.
  """

  @doc "Returns the sink's state. Both callbacks run in the one process that writes the log."
  @callback init(options :: keyword()) :: {:ok, state :: term()}

  @doc """
  Writes a line, which ends in a newline. After an error the line goes to `Logger`, and the
  work that it is about goes on.
  """
  @callback write(line :: String.t(), state :: term()) ::
              {:ok, state :: term()} | {:error, term()}
end
