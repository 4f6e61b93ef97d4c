defmodule Caxton.Web.Deployment do
  @moduledoc false
  # The routes that take code. New code runs with its agent's rights, so a reload is judged as deploying that agent is.

  alias Caxton.{Agent, Options, Runtime}
  alias Caxton.Agent.{Client, Spec}
  alias Caxton.Message.Signed
  alias Caxton.Platform.Delivery.Policy
  alias Caxton.Sandbox.Loader
  alias Caxton.Web.{Agents, Identity, Routes}

  @caps ~w(timeout fuel max_memory max_input max_output)a
  @code [source: [type: :string], code: [type: :string], signature: [type: :string]]
  @given ~w(name tenant env state capabilities tools exported globals ontologies fuel_rate max_mailbox)a

  # Values are JSON's, so some types are other than those of the start options, which check them again.
  @fields Keyword.take(Spec.options(), @given -- [:globals]) ++
            [
              globals: [type: {:in, ~w(reset keep)}, default: "reset"],
              mobility: [type: {:list, {:in, ~w(move clone)}}, default: []]
            ] ++
            [durable: [type: :boolean], runtime: [type: :string], policy: [type: :any]] ++
            Enum.map(@caps, &{&1, [type: :count]}) ++ @code

  @spec deploy(Routes.call()) :: Routes.result()
  def deploy(%{settings: settings, identity: identity} = call) do
    given = Options.from_guest!(call.body, @fields)

    if given.name in [".", ".."],
      do: raise(ArgumentError, "the name #{inspect(given.name)} cannot be a step of a URL")

    {code, opts} = {code!(given), options!(given, call)}

    with :ok <- allowed(call, opts, code, given.signature),
         caps =
           Map.merge(
             Runtime.caps!(opts[:runtime]),
             Map.new(Keyword.take(opts, @caps -- [:max_input]))
           ),
         {:ok, module} <- Loader.either(code, caps) do
      case Agent.start([module: module, platform: settings.platform] ++ opts) do
        {:ok, pid} ->
          {201, %{name: given.name, node: node(pid), sha256: sha256(code)}, audit(opts, code)}

        {:error, {:already_started, _pid}} ->
          {:error,
           {409, :name_taken,
            "an agent is called #{inspect(given.name)}#{if Identity.may?(identity, :update_agent), do: "; to change its code, reload it"}"}}

        error ->
          error
      end
    end
  end

  @spec reload(Routes.call()) :: Routes.result()
  def reload(call) do
    given = Options.from_guest!(call.body, @code)
    code = code!(given)

    with {:ok, agent} <- Agents.guest(call),
         {:ok, opts} <- Client.call(agent, :options),
         # The app may have given its own agent more than its tier has.
         :ok <-
           allowed(
             call,
             if(Identity.may?(call.identity, :modify_config),
               do: Keyword.drop(opts, [:max_mailbox | @caps]),
               else: opts
             ),
             code,
             given.signature
           ),
         {:ok, caps} <- Client.call(agent, :compile_caps),
         {:ok, module} <- Loader.either(code, caps),
         :ok <- Agent.reload(agent, module: module),
         do: {200, %{name: call.id, sha256: sha256(code)}, audit(opts, code)}
  end

  defp code!(%{source: source, code: nil}) when source != nil, do: source

  defp code!(%{source: nil, code: code}) when code != nil do
    with {:ok, bytes} <- Base.decode64(code, ignore: :whitespace) do
      bytes
    else
      :error -> raise ArgumentError, "code must be Base64"
    end
  end

  defp code!(_given),
    do: raise(ArgumentError, "give exactly one of source, as text, and code, as Base64")

  defp options!(given, %{settings: settings, identity: identity}) do
    own = %{
      tenant: given.tenant || with(:host <- identity.tenant, do: nil),
      runtime: if(given.runtime, do: runtime!(given.runtime), else: identity.runtime),
      durable: with(nil <- given.durable, do: settings.durable),
      globals: String.to_existing_atom(given.globals),
      mobility: Enum.map(given.mobility, &String.to_existing_atom/1),
      policy: given.policy && present(Options.from_guest!(given.policy, Policy.options()))
    }

    present(Map.merge(Map.take(given, @given ++ @caps), own))
  end

  defp present(map), do: Enum.reject(map, &(elem(&1, 1) == nil))

  defp runtime!(name) do
    Enum.find(Runtime.running(), &(name in ["#{&1}", inspect(&1)])) ||
      raise(ArgumentError, "no runtime is called #{Options.show(name)}")
  end

  defp allowed(%{identity: identity} = call, opts, code, signature) do
    {tier, configurer?} = {Runtime.caps!(opts[:runtime]), Identity.may?(identity, :modify_config)}

    limits =
      [max_mailbox: Spec.options()[:max_mailbox][:default]] ++ Map.to_list(Map.take(tier, @caps))

    cond do
      not Identity.sees?(identity, opts[:tenant]) ->
        forbid("that is another tenant")

      opts[:runtime] != identity.runtime and not configurer? ->
        forbid("another runtime needs the permission modify_config")

      over = Enum.find(limits, fn {cap, limit} -> (opts[cap] || 0) > limit end) ->
        forbid("#{elem(over, 0)} may be at most #{elem(over, 1)}")

      call.settings.signers != [] ->
        signed(call.settings.signers, opts, code, signature)

      configurer? ->
        :ok

      tool = Enum.find(opts[:tools], &(&1 not in identity.tools)) ->
        forbid("the tool #{Options.show(tool)} is not yours to grant")

      opts[:exported] or opts[:mobility] != [] ->
        forbid("exported and mobility need the permission modify_config")

      true ->
        :ok
    end
  end

  defp signed(keys, opts, code, signature) do
    case Signed.verify(
           Signed.deployment(code, Map.merge(%{tenant: nil}, Map.new(opts))),
           signature,
           keys
         ) do
      {:ok, _nonce, _left} ->
        :ok

      {:error, why} ->
        fields =
          Enum.map_join(
            [:name, :tenant, :tools, :mobility, :exported],
            ", ",
            &"#{&1} #{Options.show(opts[&1])}"
          )

        forbid("#{why}; the deployment is this code, with #{fields}")
    end
  end

  defp forbid(why), do: {:error, {403, :forbidden, why}}
  defp sha256(code), do: Base.encode16(:crypto.hash(:sha256, code), case: :lower)

  defp audit(opts, code) do
    %{
      agent: opts[:name],
      sha256: sha256(code),
      grants: Map.new(Keyword.take(opts, [:tenant, :runtime, :tools, :mobility, :exported]))
    }
  end
end
