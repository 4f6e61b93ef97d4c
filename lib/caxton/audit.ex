defmodule Caxton.Audit do
  @moduledoc """
  A sink for the audit log of `Caxton.API`. `Caxton.Audit.File` keeps it in files, and by default it goes to `Logger`.

  Each request but those for `health` is one line of JSON, written before it is answered:

  | Key | Holds |
  |---|---|
  | `time`, `node`, `peer` | When, where, and from which address |
  | `event` | `granted` for a read, `changed` for any other request that succeeded, `refused`, or `failed` |
  | `identity`, `tenant` | Who, if that is known. The tenant `*` is all |
  | `action`, `agent`, `status`, `reason` | What was asked, and the answer |
  | `sha256`, `grants` | For a deployment or a reload |

  Of the requests that one caller makes over its rate, one a second is logged. No key, token or content ever is.
  """

  @doc "Runs in the one process that writes."
  @callback init(options :: keyword()) :: {:ok, state :: term()}

  @doc "`line` ends in a newline. After an error the line goes to `Logger`, and the request is still answered."
  @callback write(line :: String.t(), state :: term()) ::
              {:ok, state :: term()} | {:error, term()}
end
