defmodule Caxton.Audit do
  @moduledoc """
  A sink for the audit log of `Caxton.API`. By default the log goes to `Logger`, and
  `Caxton.Audit.File` keeps it in files.

  Each request is one line of JSON, which is written before the request is answered:

  | Key | Holds |
  |---|---|
  | `time`, `node`, `peer` | The time, the node that answered, and the caller's IP address |
  | `event` | `granted` for a read, `changed` for any other success, `refused`, or `failed` |
  | `identity`, `tenant` | The caller, if it was identified. The tenant `*` means all tenants |
  | `action`, `agent`, `status`, `reason` | What was asked, and the answer |
  | `sha256`, `grants` | The code's hash and the agent's rights, for a deployment or a reload |

  Requests for `health` are not logged, and nor are those that come while the platform is not
  running. When a caller is over its rate, one of its refused requests is logged each second. No
  key, token or message content is ever logged.
  """

  @doc "Returns the sink's state. Both callbacks run in the one process that writes the log."
  @callback init(options :: keyword()) :: {:ok, state :: term()}

  @doc """
  Writes a line, which ends in a newline. After an error the line goes to `Logger`, and the
  request is still answered.
  """
  @callback write(line :: String.t(), state :: term()) ::
              {:ok, state :: term()} | {:error, term()}
end
