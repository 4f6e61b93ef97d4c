defmodule Caxton.CompileError do
  @moduledoc "The source is not a program. `line` and `column` count from 1, and are `nil` when no one place is at fault."

  defexception [:message, :line, :column]

  @type t :: %__MODULE__{
          message: String.t(),
          line: pos_integer() | nil,
          column: pos_integer() | nil
        }

  @impl true
  def message(%{line: nil, message: message}), do: message
  def message(error), do: "#{error.message} (line #{error.line})"
end

defmodule Caxton.RuntimeError do
  @moduledoc """
  A call failed. `stack` is the JavaScript stack, if there is one, and `logs` has the lines that the guest logged.

  | `kind` | Cause |
  |---|---|
  | `:timeout`, `:fuel_exhausted`, `:oom` | The call breached `:timeout`, `:fuel` or `:max_memory` |
  | `:stack_overflow` | Its function calls nested too deeply |
  | `:js_error` | An exception, an unhandled rejection, or a promise that can never settle |
  | `:trap` | The WebAssembly code itself failed |
  | `:invalid_input`, `:invalid_output` | A value cannot cross; the message names its path |
  | `:input_too_large`, `:output_too_large` | A value is larger than `:max_input` or `:max_output` |
  | `:overloaded` | No instance came free in time |
  """

  defexception [:kind, :message, :stack, logs: []]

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
          logs: [String.t()]
        }
end

defmodule Caxton.IncompatibleProviderError do
  @moduledoc "The module is tied to the plugin whose SHA-256 is `expected`, and the runtime has `got`."

  defexception [:expected, :got]

  @type t :: %__MODULE__{expected: String.t(), got: String.t()}

  @impl true
  def message(error),
    do: "the module was made for the plugin #{error.expected}, and the runtime has #{error.got}"
end

defmodule Caxton.DeliveryError do
  @moduledoc "A message was not delivered, or not answered. `detail` says more where there is more to say."

  defexception [:reason, :receiver, :detail]

  @type reason ::
          :unknown_receiver
          | :mailbox_full
          | :unauthorized
          | :rate_limited
          | :invalid_message
          | :timeout
          | :deadlock
          | :noproc

  @type t :: %__MODULE__{reason: reason(), receiver: term(), detail: String.t() | nil}

  @impl true
  def message(%{reason: reason, receiver: receiver, detail: detail}) do
    to = if receiver, do: " (to #{inspect(receiver, limit: 10, printable_limit: 255)})"
    "#{reason}: #{detail || explain(reason)}#{to}"
  end

  defp explain(:unknown_receiver), do: "no agent has that address"
  defp explain(:mailbox_full), do: "the receiver's mailbox is full"
  defp explain(:unauthorized), do: "the receiver's policy refuses the message"
  defp explain(:rate_limited), do: "the sender is over the receiver's rate"
  defp explain(:invalid_message), do: "the message is not valid"
  defp explain(:timeout), do: "no reply came in time"
  defp explain(:deadlock), do: "the receiver is itself waiting for the sender"
  defp explain(:noproc), do: "the receiver has stopped"
end

defmodule Caxton.ProtocolError do
  @moduledoc "The other side of a protocol said no. `reply` is the message in which it did."

  defexception [:reason, :reply]

  @type t :: %__MODULE__{
          reason: :refused | :rejected | :failure | :not_understood | :unexpected,
          reply: Caxton.Message.t()
        }

  @impl true
  def message(%{reason: reason, reply: reply}),
    do:
      "#{reason}: #{inspect(reply.sender)} answered #{reply.performative} with #{Caxton.Options.show(reply.content)}"
end

defmodule Caxton.StoreError do
  @moduledoc """
  A store could not do what it was asked.

  | `reason` | Cause |
  |---|---|
  | `:backend` | It is down, full or failing |
  | `:conflict` | A conditional write found another version |
  | `:damaged` | What is stored cannot be read |
  | `:fenced` | Another process has taken over the durable agent |
  | `:invalid` | The key or the value is not valid |
  | `:unsupported` | The store cannot do that |
  """

  defexception [:reason, :detail]

  @type t :: %__MODULE__{
          reason: :backend | :conflict | :damaged | :fenced | :invalid | :unsupported,
          detail: String.t() | nil
        }

  @impl true
  def message(%{reason: :backend, detail: detail}), do: "the store failed: #{detail}"
  def message(%{reason: :conflict}), do: "conflict: the key has another version"
  def message(%{reason: :fenced}), do: "another process has taken over this durable agent"

  def message(%{reason: reason, detail: detail}),
    do: "#{reason}: #{detail || "the store cannot do that"}"
end

defmodule Caxton.MigrationError do
  @moduledoc """
  An agent was not moved or copied, and carries on as it was.

  | `reason` | Cause |
  |---|---|
  | `:unreachable` | The node is not of the platform, is draining, or failed midway |
  | `:incompatible` | The node lacks the agent's runtime, tools, ontologies, engine or store |
  | `:pinned` | The guest called `ctx.pin` |
  | `:refused` | Its hook failed, or it has too many copies |
  """

  defexception [:reason, :detail]

  @type t :: %__MODULE__{
          reason: :unreachable | :incompatible | :pinned | :refused,
          detail: String.t()
        }

  @impl true
  def message(error), do: "#{error.reason}: #{error.detail}"
end

defmodule Caxton.DecodeError do
  @moduledoc "FIPA text cannot be read. `position` counts bytes from 0."

  defexception [:position, :detail]

  @type t :: %__MODULE__{position: non_neg_integer(), detail: String.t()}

  @impl true
  def message(error), do: "at byte #{error.position}, #{error.detail}"
end

defmodule Caxton.ManifestError do
  @moduledoc "A manifest is invalid. `errors` has each field's path, such as `\"resources.cpu\"`, and what is wrong with it."

  defexception [:errors]

  @type t :: %__MODULE__{errors: [{String.t(), String.t()}]}

  @impl true
  def message(error) do
    "the manifest is invalid: " <>
      Enum.map_join(error.errors, "; ", fn {path, fault} ->
        "#{if path == "", do: "it", else: inspect(path)} #{fault}"
      end)
  end
end
