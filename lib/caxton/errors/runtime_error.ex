defmodule Caxton.RuntimeError do
  @moduledoc """
  A call into the sandbox failed.

  `stack` is the JavaScript stack, if there is one. `logs` has the lines that the guest logged.

  `retry?` is `false` for a `:js_error` that the guest has marked as final, so that its turn is not
  tried again. In JavaScript, the guest throws an error whose `retry` is `false`.

  | `kind` | Cause |
  |---|---|
  | `:timeout`, `:fuel_exhausted`, `:oom` | The call breached `:timeout`, `:fuel` or `:max_memory` |
  | `:stack_overflow` | Its function calls nested too deeply |
  | `:js_error` | An exception, an unhandled rejection, or a promise that can never settle |
  | `:trap` | The WebAssembly code itself failed |
  | `:invalid_input`, `:invalid_output` | A value cannot be passed to or from the guest; the message names its path |
  | `:input_too_large`, `:output_too_large` | A value is larger than `:max_input` or `:max_output` |
  | `:overloaded` | No instance became free in time |
  """

  defexception [:kind, :message, :stack, logs: [], retry?: true]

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

  @type t :: %__MODULE__{
          kind: kind(),
          message: String.t(),
          stack: String.t() | nil,
          logs: [String.t()],
          retry?: boolean()
        }
end
