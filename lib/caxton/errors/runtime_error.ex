defmodule Caxton.RuntimeError do
  @moduledoc """
  A call into the sandbox failed.

  `stack` is the JavaScript stack, if there is one. `logs` has the lines that the guest logged.

  `retry?` is `false` for a `:js_error` that the guest has marked as final, so that its turn is not
  tried again. In JavaScript, the guest throws an error whose `retry` is `false`.

  `retry_after` is the milliseconds after which it is worth trying again, if a quota or one of the
  node's limits has refused the call. It is `nil` where waiting cannot help.

  | `kind` | Cause |
  |---|---|
  | `:timeout`, `:fuel_exhausted`, `:oom` | The call breached `:timeout`, `:fuel` or `:max_memory` |
  | `:stack_overflow` | Its function calls nested too deeply |
  | `:js_error` | An exception, an unhandled rejection, or a promise that can never settle |
  | `:trap` | The WebAssembly code itself failed |
  | `:invalid_input`, `:invalid_output` | A value cannot be passed to or from the guest; the message names its path |
  | `:input_too_large`, `:output_too_large` | A value is larger than `:max_input` or `:max_output` |
  | `:overloaded` | No instance became free in time, or the node has no memory for the call |
  | `:quota_exceeded` | The call's tenant has reached one of its [quotas](tenants.md#quotas) |
  """

  defexception [:kind, :message, :stack, :retry_after, logs: [], retry?: true]

  @type kind ::
          :timeout
          | :fuel_exhausted
          | :oom
          | :stack_overflow
          | :js_error
          | :trap
          | :invalid_input
          | :invalid_output
          | :input_too_large
          | :output_too_large
          | :overloaded
          | :quota_exceeded

  @type t :: %__MODULE__{
          kind: kind(),
          message: String.t(),
          stack: String.t() | nil,
          retry_after: pos_integer() | nil,
          logs: [String.t()],
          retry?: boolean()
        }
end
