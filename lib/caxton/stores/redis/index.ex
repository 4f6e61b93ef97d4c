defmodule Caxton.Stores.Redis.Index do
  @moduledoc false
  # The Redis store's handle, and the calls that read and repair its index. `index.lua` runs them
  # inside Redis, and describes the index's keys.

  alias Caxton.{Native, Store}
  alias Caxton.Store.{Binaries, Guests}

  @enforce_keys [:command, :namespace, :keys, :expiries, :scans, :old_leases]
  defstruct @enforce_keys

  @typedoc "`command` is the user's client. The last four fields are names of Redis keys."
  @type t :: %__MODULE__{
          command: ([binary()] -> {:ok, term()} | Store.failure()),
          namespace: String.t(),
          keys: binary(),
          expiries: binary(),
          scans: binary(),
          old_leases: binary()
        }

  @external_resource Path.join(__DIR__, "index.lua")

  # The script is sent with every call, so its comments and indentation are left out.
  @script Path.join(__DIR__, "index.lua")
          |> File.read!()
          |> String.split("\n", trim: true)
          |> Enum.map(&String.trim/1)
          |> Enum.reject(&String.starts_with?(&1, "--"))
          |> Enum.join("\n")

  @spec new(([binary()] -> term()), String.t()) :: t()
  def new(command, namespace) do
    # A store's keys are UTF-8, which never has the byte 255.
    prefix = namespace <> "caxton/" <> <<255>>

    %__MODULE__{
      command: command,
      namespace: namespace,
      keys: prefix <> "keys",
      expiries: prefix <> "expiries",
      scans: prefix <> "scans",
      old_leases: prefix <> "old_leases"
    }
  end

  @doc "Runs a script, whose KEYS are the index's two sorted sets and then `keys`."
  @spec eval(t(), String.t(), [binary()], [binary()]) :: {:ok, term()} | Store.failure()
  def eval(index, script, keys, args) do
    keys = [index.keys, index.expiries | keys]
    index.command.(["EVAL", script, "#{length(keys)}"] ++ keys ++ args)
  end

  @doc "Returns a page of keys. If the index may lack some, this scans the database first."
  @spec list(t(), String.t(), String.t() | nil, pos_integer()) ::
          {:ok, {[Store.key()], String.t() | nil}} | Store.failure()
  def list(index, prefix, cursor, limit) do
    {from, below} = Binaries.range(prefix, cursor)
    # The first page has waited for any scan that the listing needs, so later pages accept any.
    enough = if cursor, do: "1", else: ""

    list_when_ready(index, enough, [Native.uuid(), from, below, "#{limit}"])
  end

  defp list_when_ready(index, enough, args) do
    case run(index, "list", [enough | args]) do
      {:ok, ["scanning", enough]} -> list_when_ready(index, enough, args)
      {:ok, ["last" | keys]} -> {:ok, {only_text(keys), nil}}
      {:ok, ["more", cursor | keys]} -> {:ok, {only_text(keys), cursor}}
      {:error, reason} -> {:error, reason}
    end
  end

  # A scan may take another program's binary key, if its value happens to look like ours.
  defp only_text(keys), do: Enum.filter(keys, &String.valid?/1)

  @doc "Drops the expired keys from the index."
  @spec sweep(t()) :: :ok | Store.failure()
  def sweep(index) do
    case run(index, "sweep", []) do
      {:ok, "more"} -> sweep(index)
      {:ok, "done"} -> :ok
      {:error, reason} -> {:error, reason}
    end
  end

  @doc "Makes listings wait for a new scan."
  @spec invalidate(t()) :: :ok | Store.failure()
  def invalidate(index) do
    with {:ok, "done"} <- run(index, "invalidate", []), do: :ok
  end

  defp run(index, operation, args) do
    # This is where the releases that have no index keep a node's lease.
    lease_prefix = index.namespace <> "caxton/nodes/"
    leases = for node <- Node.list(), do: lease_prefix <> Guests.step(Atom.to_string(node))
    keys = [index.scans, index.old_leases | leases]

    eval(index, @script, keys, [operation, index.namespace, lease_prefix | args])
  end
end
