defmodule Caxton.Sandbox.HostCalls.OpenBytes do
  @moduledoc false
  # Counts the memory of all the node's host calls that have not ended.

  @limit 128 * 1024 * 1024
  # What a request's process is taken to use, beside the request itself.
  @process_bytes 16 * 1024

  # The counter lives as long as the node. It is made when this module loads, because the code
  # server runs that in one process while all others wait, whether or not the application runs.
  @on_load :create

  @spec add(pos_integer()) :: :ok
  def add(request_size), do: :atomics.add(counter(), 1, request_size + @process_bytes)

  @spec remove(pos_integer()) :: :ok
  def remove(request_size), do: :atomics.sub(counter(), 1, request_size + @process_bytes)

  @spec over_limit?() :: boolean()
  def over_limit?, do: :atomics.get(counter(), 1) > @limit

  defp counter, do: :persistent_term.get(__MODULE__)

  defp create do
    case :persistent_term.get(__MODULE__, nil) do
      nil -> :persistent_term.put(__MODULE__, :atomics.new(1, []))
      _made_before_a_reload -> :ok
    end
  end
end
