defmodule Caxton.Agent.Host do
  @moduledoc false
  # Serves what a guest awaits during a turn. Each request runs in a process of its own.

  import Caxton.Platform.Entry

  alias Caxton.{DeliveryError, Message, Options}
  alias Caxton.Agent.Spec
  alias Caxton.Message.{Fields, Guest}
  alias Caxton.Platform.{Address, Ask, Capabilities, Config}
  alias Caxton.Protocols.Guests
  alias Caxton.Sandbox.Tools

  @spec serve(Spec.t(), list(), (() -> term())) :: {:ok, term()} | {:error, atom(), String.t()}
  def serve(spec, request, started) do
    case request(Config.get(spec.platform), spec, request, started) do
      {:error, %DeliveryError{} = error} -> {:error, error.reason, Exception.message(error)}
      {:error, why} -> {:error, :invalid_message, "invalid_message: #{why}"}
      answer -> answer
    end
  rescue
    error in ArgumentError -> {:error, :invalid_message, "invalid_message: #{error.message}"}
  end

  defp request(platform, spec, ["tool" | _] = request, started),
    do: Tools.serve(Map.take(platform.tools, spec.tools), request, started)

  defp request(platform, spec, ["ask", to, fields, opts], started) do
    opts = Options.from_guest!(opts, timeout: [type: :timeout, default: 5_000])

    with {:ok, addresses} <- Address.from_guest(to),
         {:ok, message} <- Fields.merge(%Message{}, fields),
         {:ok, reply} <- Ask.ask(platform, spec.entry, addresses, message, Map.put(opts, :sent, started)) do
      {:ok, Guest.fields(reply)}
    end
  end

  defp request(platform, spec, ["find", capability], _started) do
    if is_binary(capability),
      do: {:ok, for(entry(name: name) <- Capabilities.providers(platform, spec.entry, capability), do: name)},
      else: {:error, "ctx.find takes a capability's name"}
  end

  defp request(platform, spec, ["search", query], _started), do: Capabilities.search(platform, spec.entry, query)
  defp request(platform, spec, request, started), do: Guests.serve(platform, spec.entry, request, started)
end
