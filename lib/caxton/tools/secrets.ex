defmodule Caxton.Tools.Secrets do
  @moduledoc """
  A tool that gives a guest a secret, and the behaviour of its providers.

      provider = {Caxton.Tools.Secrets.Env, only: ["STRIPE_KEY"]}
      {Caxton.Platform, tools: [secrets: {Caxton.Tools.Secrets, provider: provider}]}

  The guest calls `await ctx.tools.call("secrets", {name: "STRIPE_KEY"})`. From then on the value
  is replaced by `[secret]` in that agent's logs and errors. That guards only against accidents,
  because the guest has the value and can change it, store it or send it.

  `:provider` is a module of this behaviour, `{module, options}`, or a function of the name and
  the context. If a provider crashes, the log says where, but omits the exception's message.
  """

  @behaviour Caxton.Tool

  alias Caxton.{Log, Options}

  require Logger

  @doc "Fetches a secret. Use the agent and the tenant in the context to decide who may have it."
  @callback fetch(name :: String.t(), Caxton.Tool.context(), options :: keyword()) ::
              {:ok, String.t()} | :error

  @impl true
  def schema(opts) do
    Options.validate!(opts, provider: [required: true, type: :any])
    %{type: "object", required: ["name"], properties: %{name: %{type: "string", maxLength: 256}}}
  end

  @impl true
  def call(%{"name" => name}, context, opts) do
    case fetch(opts[:provider], name, context) do
      {:ok, secret} when is_binary(secret) ->
        if String.valid?(secret), do: {:secret, secret}, else: {:error, "the secret is not text"}

      :error ->
        {:error, "there is no secret #{inspect(name)} for this guest"}

      _other ->
        provider_failed(name, "returned neither {:ok, string} nor :error")
    end
  catch
    kind, reason ->
      provider_failed(name, "failed with #{crash_name(kind, reason)}#{location(__STACKTRACE__)}")
  end

  # What a provider returned or raised may hold secrets that are not masked yet. So no value,
  # exception message or function argument is logged.
  defp provider_failed(name, what_happened) do
    Logger.error(
      Log.escape("Caxton: the provider of the secret #{inspect(name)} #{what_happened}")
    )

    {:error, "the provider failed"}
  end

  defp crash_name(:error, reason), do: inspect(Exception.normalize(:error, reason).__struct__)
  defp crash_name(:exit, _reason), do: "an exit"
  defp crash_name(:throw, _value), do: "a throw"

  defp location([{module, function, args, _file} | _]) when is_list(args) do
    " in " <> Exception.format_mfa(module, function, length(args))
  end

  defp location([{module, function, arity, _file} | _]) do
    " in " <> Exception.format_mfa(module, function, arity)
  end

  defp location(_stacktrace), do: ""

  defp fetch(fun, name, context) when is_function(fun, 2), do: fun.(name, context)
  defp fetch({module, opts}, name, context), do: module.fetch(name, context, opts)
  defp fetch(module, name, context), do: module.fetch(name, context, [])
end
