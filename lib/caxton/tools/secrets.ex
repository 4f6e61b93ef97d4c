defmodule Caxton.Tools.Secrets do
  @moduledoc """
  A tool that gives a guest a secret, and the behaviour of its providers.

      tools: [secrets: {Caxton.Tools.Secrets, provider: {Caxton.Tools.Secrets.Env, only: ["STRIPE_KEY"]}}]

  The guest calls `await ctx.tools.call("secrets", {name: "STRIPE_KEY"})`. From then on the value is replaced by
  `[secret]` in that agent's logs and errors. That guards against accidents: the guest has the value, and can
  change it, store it or send it.

  `:provider` is a module of this behaviour, `{module, options}`, or a function of the name and the context.
  """

  @behaviour Caxton.Tool

  alias Caxton.Options

  @doc "The context has the agent and its tenant, by which to decide what it may have."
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
        {:error, "the provider failed"}
    end
  catch
    # What it raised may hold secrets that nobody has noted yet.
    _kind, _reason -> {:error, "the provider failed"}
  end

  defp fetch(fun, name, context) when is_function(fun, 2), do: fun.(name, context)
  defp fetch({module, opts}, name, context), do: module.fetch(name, context, opts)
  defp fetch(module, name, context), do: module.fetch(name, context, [])
end
