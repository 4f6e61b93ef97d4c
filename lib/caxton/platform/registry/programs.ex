defmodule Caxton.Platform.Registry.Programs do
  @moduledoc false
  # Lets the agents that run one program share one copy of its source.
  #
  # A row of the table `programs` is `{id, source, plugin}`. It stays while an agent is a member of
  # the group `{:program, id}`.

  alias Caxton.Platform.Config
  alias Caxton.Platform.Registry.{Groups, Ownership}

  # Below this size, a membership costs an agent more than its own copy does.
  @worth_sharing 1_024

  @doc "Returns the module with the platform's copy of its source, which it becomes if it is first."
  @spec share(Config.t(), Caxton.Module.t()) :: Caxton.Module.t()
  def share(platform, %Caxton.Module{id: id, source: source, plugin: plugin} = module) do
    :ets.insert_new(platform.tables.programs, {id, source, plugin})

    case lookup(platform, id) do
      {^source, ^plugin} = {shared_source, shared_plugin} ->
        %{module | source: shared_source, plugin: shared_plugin}

      _swept_or_different ->
        module
    end
  end

  @spec worth_sharing?(Caxton.Module.t()) :: boolean()
  def worth_sharing?(module),
    do: byte_size(module.source) >= @worth_sharing or module.plugin != nil

  @spec lookup(Config.t(), binary()) :: {source :: binary(), plugin :: binary() | nil} | nil
  def lookup(platform, id) do
    case :ets.lookup(platform.tables.programs, id) do
      [{_id, source, plugin}] -> {source, plugin}
      [] -> nil
    end
  end

  @doc "Notes that the calling agent runs this module, and no other."
  @spec retain(Config.t(), String.t(), Caxton.Module.t()) :: :ok
  def retain(platform, name, module) do
    for {:program, _id} = group <- Ownership.groups(platform, self()) do
      Groups.leave(platform, group, self())
    end

    if worth_sharing?(module) do
      Groups.join(platform, {:program, module.id}, self(), name)
      :ets.insert_new(platform.tables.programs, {module.id, module.source, module.plugin})
    end

    :ok
  end

  @doc "Drops the programs that no agent retains."
  @spec sweep(Config.t()) :: :ok
  def sweep(platform) do
    for [id] <- :ets.match(platform.tables.programs, {:"$1", :_, :_}),
        not Groups.any?(platform, {:program, id}),
        do: :ets.delete(platform.tables.programs, id)

    :ok
  end
end
