defmodule Caxton.Sandbox.Tools do
  @moduledoc false
  # The host's functions that a guest may call.

  require Logger

  alias Caxton.Options

  @type t :: %{optional(String.t()) => (term() -> term())}

  @spec validate(term()) :: {:ok, t()} | {:error, String.t()}
  def validate(tools), do: Options.cast({:named, {:fun, 1}}, tools)

  @spec serve(t(), list(), (() -> term())) :: {:ok, term()} | {:error, atom(), String.t()}
  def serve(tools, ["tool", name, args], started) when is_map_key(tools, name) do
    started.()

    case tools[name].(args) do
      {:ok, value} -> {:ok, value}
      {:error, reason} -> {:error, :tool_error, "the tool #{name} failed: #{describe(reason)}"}
      value -> {:ok, value}
    end
  catch
    kind, reason ->
      banner = Exception.format_banner(kind, reason, __STACKTRACE__)
      Logger.warning(fn -> "Caxton: the tool #{name} crashed: #{inspect(banner, printable_limit: 2000)}" end)
      {:error, :tool_error, "the tool #{name} failed: #{String.trim_leading(banner, "** ")}"}
  end

  def serve(tools, ["tool", name, _args], _started) do
    granted = if tools == %{}, do: "it has no tools", else: "it has #{tools |> Map.keys() |> Enum.join(", ")}"
    {:error, :unauthorized, "unauthorized: the guest was not granted the tool #{Options.show(name)}; #{granted}"}
  end

  def serve(_tools, _request, _started), do: {:error, :unavailable, "only an agent can make that call"}

  defp describe(reason) when is_binary(reason), do: if(String.valid?(reason), do: reason, else: Options.show(reason))
  defp describe(reason) when is_atom(reason), do: Atom.to_string(reason)
  defp describe(reason) when is_exception(reason), do: Exception.message(reason)
  defp describe(reason), do: Options.show(reason)
end
