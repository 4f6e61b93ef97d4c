defmodule Caxton.Web.Deployment do
  @moduledoc false
  # The actions that take code. New code runs with its agent's rights, so a reload needs the same
  # rights as deploying that agent would.

  alias Caxton.{Agent, Options, Runtime}
  alias Caxton.Agent.{Client, Kind, Spec}
  alias Caxton.Message.Signed
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Platform.Registry.Sleepers
  alias Caxton.Sandbox.{Caps, Loader}
  alias Caxton.Web.{Agents, Call, Error, Identity, Response}

  @caps ~w(timeout fuel max_memory max_input max_output)a

  # These start options have the same form in JSON as in Elixir.
  @plain ~w(name tenant env state capabilities tools exported ontologies fuel_rate max_mailbox
            fetch locale time_zone idle)a

  # These have another form in JSON. `Caxton.Agent.start/1` checks them again once converted.
  @converted_fields [
    globals: [type: {:in, ~w(reset keep)}, default: "reset"],
    mobility: [type: {:list, {:in, ~w(move clone)}}, default: []],
    durable: [type: :boolean],
    runtime: [type: :string],
    policy: [type: :any],
    retry: [type: :any],
    dead_letters: [type: :any]
  ]

  @retry_fields [
    attempts: [type: :count],
    backoff: [type: {:custom, __MODULE__, :validate_backoff}]
  ]
  @dead_letter_fields [max: [type: :count], max_age: [type: :count]]

  @cap_fields for cap <- @caps, do: {cap, [type: :count]}
  @code_fields [source: [type: :string], code: [type: :string], signature: [type: :string]]
  @fields Keyword.take(Spec.options(), @plain) ++ @converted_fields ++ @cap_fields ++ @code_fields

  @spec deploy(Call.t()) :: Call.result()
  def deploy(call) do
    fields = Options.from_guest!(call.body, @fields)

    if fields.name in [".", ".."] do
      raise ArgumentError, "the name #{inspect(fields.name)} cannot be a step of a URL"
    end

    code = code!(fields)
    opts = start_options!(fields, call)

    with :ok <- authorize(call, opts, code, fields.signature),
         {:ok, module} <- Loader.either(code, compile_caps(opts)),
         {:ok, pid} <- start(call, module, opts) do
      hash = sha256(code)
      response = Response.json(201, %{name: fields.name, node: node(pid), sha256: hash})
      {:ok, response, audit(opts, hash)}
    end
  end

  @spec deploy_kind(Call.t()) :: Call.result()
  def deploy_kind(call) do
    fields =
      Options.from_guest!(
        call.body,
        [max_agents: [type: :count]] ++ Keyword.delete(@fields, :durable)
      )

    code = code!(fields)

    opts =
      start_options!(Map.put(fields, :durable, true), call) ++
        to_options(Map.take(fields, [:max_agents]))

    # A kind is signed under its name and a slash, so that one agent's signature cannot deploy many.
    with :ok <-
           authorize(call, Keyword.put(opts, :name, fields.name <> "/"), code, fields.signature),
         :ok <- check_replacement(call, Sleepers.kind(call.platform, fields.name), fields.name),
         {:ok, module} <- Loader.either(code, compile_caps(opts)),
         :ok <- Kind.deploy([module: module, platform: call.platform.name] ++ opts) do
      hash = sha256(code)
      {:ok, Response.json(201, %{name: fields.name, sha256: hash}), audit(opts, hash)}
    end
  end

  @spec reload(Call.t()) :: Call.result()
  def reload(call) do
    fields = Options.from_guest!(call.body, @code_fields)
    code = code!(fields)

    with {:ok, agent} <- Agents.find_guest(call),
         {:ok, opts} <- Client.get(agent, :options),
         :ok <- authorize(call, options_to_check(opts, call.identity), code, fields.signature),
         {:ok, caps} <- Client.get(agent, :compile_caps),
         {:ok, module} <- Loader.either(code, caps),
         :ok <- Agent.reload(agent, module: module) do
      hash = sha256(code)
      {:ok, Response.json(200, %{name: call.id, sha256: hash}), audit(opts, hash)}
    end
  end

  @spec validate_backoff(term()) :: {:ok, Caxton.Backoff.limits()} | {:error, String.t()}
  def validate_backoff(json) do
    pair = if match?([_first, _longest], json), do: List.to_tuple(json)

    case Spec.validate_backoff(pair) do
      {:ok, limits} ->
        {:ok, limits}

      {:error, _in_elixir_terms} ->
        {:error, "[first, longest] in milliseconds, in that order and up to a year"}
    end
  end

  defp start(call, module, opts) do
    case Agent.start([module: module, platform: call.platform.name] ++ opts) do
      {:error, {:already_started, _pid}} -> {:error, name_taken(opts[:name], call.identity)}
      result -> result
    end
  end

  defp check_replacement(_call, nil, _name), do: :ok

  defp check_replacement(%Call{identity: identity}, kind, name) do
    if kind.pid == nil and Identity.may?(identity, :update_agent) do
      :ok
    else
      {:error, Error.new(409, :name_taken, "a kind is called #{inspect(name)}")}
    end
  end

  defp name_taken(name, identity) do
    advice = if Identity.may?(identity, :update_agent), do: "; to change its code, reload it"
    Error.new(409, :name_taken, "an agent is called #{inspect(name)}#{advice}")
  end

  defp compile_caps(opts) do
    given = opts |> Keyword.take(@caps -- [:max_input]) |> Map.new()
    opts[:runtime] |> Runtime.caps!() |> Map.merge(given) |> Caps.for_tenant(opts[:tenant])
  end

  defp audit(opts, hash) do
    grants = Keyword.take(opts, [:tenant, :runtime, :tools, :fetch, :mobility, :exported])
    %{agent: opts[:name], sha256: hash, grants: Map.new(grants)}
  end

  defp sha256(code), do: Base.encode16(:crypto.hash(:sha256, code), case: :lower)

  ## Reading the request

  defp code!(%{source: source, code: nil}) when source != nil, do: source

  defp code!(%{source: nil, code: code}) when code != nil do
    case Base.decode64(code, ignore: :whitespace) do
      {:ok, bytes} -> bytes
      :error -> raise ArgumentError, "code must be Base64"
    end
  end

  defp code!(_fields),
    do: raise(ArgumentError, "give exactly one of source, as text, and code, as Base64")

  defp start_options!(fields, %Call{settings: settings, identity: identity}) do
    converted = %{
      tenant: fields.tenant || default_tenant(identity),
      runtime: if(fields.runtime, do: runtime!(fields.runtime), else: identity.runtime),
      durable: if(fields.durable == nil, do: settings.durable, else: fields.durable),
      globals: String.to_existing_atom(fields.globals),
      mobility: Enum.map(fields.mobility, &String.to_existing_atom/1),
      policy: nested!(fields, :policy, Policy.options()),
      retry: nested!(fields, :retry, @retry_fields),
      dead_letters: nested!(fields, :dead_letters, @dead_letter_fields)
    }

    fields |> Map.take(@plain ++ @caps) |> Map.merge(converted) |> to_options()
  end

  defp default_tenant(%Identity{tenant: :host}), do: nil
  defp default_tenant(%Identity{tenant: tenant}), do: tenant

  defp runtime!(name) do
    case Enum.find(Runtime.running(), &(name in ["#{&1}", inspect(&1)])) do
      nil -> raise ArgumentError, "no runtime is called #{Options.show(name)}"
      runtime -> runtime
    end
  end

  defp nested!(fields, name, schema) do
    case Map.fetch!(fields, name) do
      none when none in [nil, false] -> nil
      %{} = object -> object |> Options.from_guest!(schema) |> to_options()
      other -> raise ArgumentError, "#{name} must be an object, got: #{Options.show(other)}"
    end
  end

  defp to_options(map), do: Enum.reject(map, fn {_name, value} -> value == nil end)

  ## Authorization

  # The app may have started an agent with higher caps than its runtime's. A caller with the
  # permission modify_config may still reload that agent.
  defp options_to_check(opts, identity) do
    if Identity.may?(identity, :modify_config) do
      Keyword.drop(opts, [:max_mailbox | @caps])
    else
      opts
    end
  end

  defp authorize(%Call{identity: identity, settings: settings}, opts, code, signature) do
    with :ok <- check_tenant(identity, opts[:tenant]),
         :ok <- check_runtime(identity, opts[:runtime]),
         :ok <- check_caps(opts) do
      # If the API has signers, a signature grants the agent's rights, and the caller does not.
      case settings.signers do
        [] -> check_grants(identity, opts)
        keys -> check_signature(keys, opts, code, signature)
      end
    end
  end

  defp check_tenant(identity, tenant) do
    if Identity.sees?(identity, tenant) do
      :ok
    else
      forbid("the agent's tenant must be your own")
    end
  end

  defp check_runtime(identity, runtime) do
    if runtime == identity.runtime or Identity.may?(identity, :modify_config) do
      :ok
    else
      forbid("another runtime needs the permission modify_config")
    end
  end

  defp check_caps(opts) do
    runtime_caps = opts[:runtime] |> Runtime.caps!() |> Map.take(@caps) |> Map.to_list()
    limits = [{:max_mailbox, Spec.options()[:max_mailbox][:default]} | runtime_caps]

    case Enum.find(limits, fn {cap, limit} -> (opts[cap] || 0) > limit end) do
      nil -> :ok
      {cap, limit} -> forbid("#{cap} may be at most #{limit}")
    end
  end

  defp check_grants(identity, opts) do
    ungranted_tool = Enum.find(opts[:tools], &(&1 not in identity.tools))

    cond do
      Identity.may?(identity, :modify_config) ->
        :ok

      ungranted_tool != nil ->
        forbid("the tool #{Options.show(ungranted_tool)} is not yours to grant")

      opts[:fetch] not in [nil | identity.fetch] ->
        forbid("the policy #{Options.show(opts[:fetch])} for fetch is not yours to grant")

      opts[:exported] or opts[:mobility] != [] ->
        forbid("exported and mobility need the permission modify_config")

      true ->
        :ok
    end
  end

  defp check_signature(keys, opts, code, signature) do
    payload = Signed.deployment(code, Enum.into(opts, %{tenant: nil}))

    case Signed.verify(payload, signature, keys) do
      {:ok, _nonce, _time_left} ->
        :ok

      {:error, why} ->
        signed = [:name, :tenant, :tools, :fetch, :mobility, :exported]
        fields = Enum.map_join(signed, ", ", &"#{&1} #{Options.show(opts[&1])}")
        forbid("#{why}; the signature must cover this code, with #{fields}")
    end
  end

  defp forbid(why), do: {:error, Error.new(403, :forbidden, why)}
end
