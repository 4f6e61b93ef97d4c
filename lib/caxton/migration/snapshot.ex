defmodule Caxton.Migration.Snapshot do
  @moduledoc false
  # An agent as plain data, for another node or for a copy.

  import Caxton.Platform.Registry.Entry

  alias Caxton.{MigrationError, Native}
  alias Caxton.Agent.{Committed, Spec, State, Turn}
  alias Caxton.Cluster.Declarations
  alias Caxton.Durable.Journal
  alias Caxton.Sandbox.{Engine, Loader, Plugin}

  # `opts` are start options. `born` is nil in a copy. `stream` identifies a durable agent's journal. `upgrade` is
  # the code that it is to be reloaded with on arrival.
  defstruct [
              :opts,
              :born,
              :moves,
              :stream,
              :declared,
              :engine,
              :core,
              :globals,
              :canary,
              :totals,
              :upgrade
            ] ++
              [status: :running, jobs: [], wishes: []]

  @type t :: %__MODULE__{opts: keyword(), core: Committed.t() | nil, jobs: [Turn.job()]}

  @doc "Enough for a node to say whether it can run the agent, and to load its code."
  @spec outline(State.t()) :: t()
  def outline(%{spec: spec, code: {module, globals}} = life) do
    %__MODULE__{
      opts: [module: module] ++ Spec.to_options(spec),
      born: entry(spec.entry, :born),
      moves: entry(spec.entry, :moves) + 1,
      declared: spec.declared,
      stream: life.journal && life.journal.outbox.stream,
      engine:
        if(globals && module.format == :javascript && module.plugin == nil, do: Engine.ensure!())
    }
  end

  @spec fill(t(), State.t()) :: {:ok, t()} | {:error, MigrationError.t()}
  def fill(parcel, life) do
    with {:ok, {_module, globals}} <- export(life.code),
         {:ok, trial} <- if(life.canary, do: export(life.canary.code), else: {:ok, nil}) do
      canary = life.canary && %{life.canary | code: trial}

      {:ok,
       %{
         parcel
         | core: life.core,
           globals: globals,
           canary: canary,
           totals: Caxton.Platform.Delivery.Mailbox.totals(life.spec.entry)
       }}
    end
  end

  @doc "On the node that is to run it."
  @spec open(t()) :: {:ok, Spec.t(), t()} | {:error, MigrationError.t()}
  def open(parcel) do
    module = parcel.opts[:module]

    with {:ok, spec, upgrade} <- spec(parcel, module),
         :ok <- Plugin.check(module, spec.caps.plugin),
         {:ok, _exports} <- Loader.ensure(module, spec.compile_caps),
         :ok <- same_engine(parcel.engine),
         :ok <- same_store(spec, parcel.stream),
         {:ok, {_module, globals}} <- import_code({module, parcel.globals}, spec),
         {:ok, trial} <-
           if(parcel.canary, do: import_code(parcel.canary.code, spec), else: {:ok, nil}) do
      entry =
        if parcel.born,
          do: entry(spec.entry, born: parcel.born, moves: parcel.moves),
          else: spec.entry

      [globals, trial] =
        if spec.keep?, do: [globals, trial], else: [nil, trial && put_elem(trial, 1, nil)]

      canary = parcel.canary && %{parcel.canary | code: trial}

      {:ok, %{spec | entry: entry},
       %{parcel | globals: globals, canary: canary, upgrade: upgrade}}
    else
      {:error, error} -> incompatible(error)
    end
  rescue
    error in ArgumentError -> incompatible(error)
  end

  # If its process is killed, it restarts from this.
  defp spec(parcel, module) do
    if own = parcel.declared && Declarations.other(parcel.declared, parcel.opts) do
      {:ok, own, if(own.module.id not in [elem(parcel.declared, 0), module.id], do: own.module)}
    else
      with {:ok, spec} <- Spec.new(parcel.opts),
           do:
             {:ok,
              %{
                spec
                | declared: parcel.declared,
                  state: if(parcel.core, do: parcel.core.state, else: spec.state)
              }, nil}
    end
  end

  defp export({_module, nil} = code), do: {:ok, code}

  defp export({module, globals}) do
    case Native.export_globals(globals) do
      {:ok, bytes} -> {:ok, {module, :zlib.compress(bytes)}}
      {:error, why} -> incompatible(why)
    end
  end

  defp import_code({_module, nil} = code, _spec), do: {:ok, code}

  defp import_code({module, packed}, spec) do
    with {:ok, _exports} <- Loader.ensure(module, spec.compile_caps),
         {:ok, globals} <- Native.import_globals(module.id, :zlib.uncompress(packed)),
         do: {:ok, {module, globals}}
  end

  defp same_engine(engine) do
    if engine in [nil, Engine.ensure!()] do
      :ok
    else
      {:error, "kept globals cannot move to another version of the engine"}
    end
  end

  defp same_store(_spec, nil), do: :ok

  defp same_store(spec, stream) do
    with {:ok, other} when other != stream <- Journal.stream(spec.platform, Spec.name(spec)) do
      {:error, "a durable agent moves only between nodes that share its store"}
    else
      {:ok, _same} -> :ok
      error -> error
    end
  end

  defp incompatible(error) when is_exception(error), do: incompatible(Exception.message(error))

  defp incompatible(why),
    do: {:error, %MigrationError{reason: :incompatible, detail: "on #{node()}, #{why}"}}
end
