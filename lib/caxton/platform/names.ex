defmodule Caxton.Platform.Names do
  @moduledoc false
  # Who has which name.

  import Caxton.Platform.Entry

  alias Caxton.Message.Fields
  alias Caxton.Native
  alias Caxton.Platform.{Config, Entry, Index}

  @reserved ["ams", "df"]

  @spec validate(term()) :: {:ok, String.t()} | {:error, String.t()}
  def validate(name) when name in @reserved, do: {:error, "a name other than #{inspect(name)}, which is the platform's"}

  def validate(name) do
    if Fields.label?(name, 255) and name =~ ~r/\A[^~\p{Cc}]\P{Cc}*\z/u,
      do: {:ok, name},
      else: {:error, "a string of 1 to 255 bytes, with no control character and no ~ at its start"}
  end

  @spec lookup(Config.t(), String.t()) :: Entry.t() | nil
  def lookup(platform, name) do
    case :ets.lookup(platform.names, name) do
      [entry] -> entry
      [] -> nil
    end
  end

  @spec all(Config.t()) :: [Entry.t()]
  def all(platform), do: :ets.match_object(platform.names, entry(_: :_))

  @doc "Gives the name to the entry's process, unless a living one has it."
  @spec claim(Config.t(), Entry.t()) :: :ok | {:error, {:already_started, pid()}}
  def claim(platform, entry(name: name, pid: pid) = entry) do
    if :ets.insert_new(platform.names, entry) do
      Index.own(platform, pid, {:name, name})
    else
      with entry(pid: holder) <- lookup(platform, name),
           true <- Process.alive?(holder) || release(platform, name, holder) do
        {:error, {:already_started, holder}}
      else
        _free -> claim(platform, entry)
      end
    end
  end

  @spec release(Config.t(), String.t(), pid()) :: :ok
  def release(platform, name, pid) do
    :ets.match_delete(platform.names, entry(name: name, pid: pid, _: :_))
    :ok
  end

  @doc "Makes the calling process send as `entry`."
  @spec become(Config.t(), Entry.t()) :: :ok | {:error, {:already_started, pid()}}
  def become(platform, entry(name: name) = entry) do
    with :ok <- claim(platform, entry) do
      Process.put({__MODULE__, platform.name}, name)
      :ok
    end
  end

  @doc "The calling process as a sender. One that has no name gets an address that nobody can guess."
  @spec caller(Config.t()) :: Entry.t()
  def caller(platform) do
    name = Process.get({__MODULE__, platform.name})

    case name && lookup(platform, name) do
      entry(pid: pid) = entry when pid == self() ->
        entry

      _none ->
        entry = entry(name: "~" <> Native.uuid(), pid: self())
        :ok = become(platform, entry)
        entry
    end
  end

  @spec anonymous?(String.t()) :: boolean()
  def anonymous?(name), do: String.starts_with?(name, "~")
end
